"""The commands. Each command is a module with a `command`: a function, or a Typer group."""

import importlib
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from node.errors import UserError

COMMANDS = (
    "run",
    "check",
    "init",
    "status",
    "drain",
    "certs",
    "deploy",
    "haproxy-config",
    "probe",
    "solve",
    "experiment",
    "simulate",
    "bench",
    "demo",
    "backend",
    "load",
)
SOLVERS = ("scipy", "clarabel")  # the container image leaves them out


def _print_version(asked: bool) -> None:
    if asked:
        print(f"nearload {version('nearload')}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """A decentralised, delay-aware HTTP load balancer."""


def run_command() -> None:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    # Only the command asked for is imported, so a daemon never loads the solvers.
    for name in [name for name in COMMANDS if [name] == sys.argv[1:2]] or COMMANDS:
        command = importlib.import_module(f"{__package__}.{name.replace('-', '_')}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    try:
        app(prog_name="nearload")
    except UserError as error:
        sys.exit(f"nearload: {error}")
    except ModuleNotFoundError as error:
        if error.name not in SOLVERS:
            raise
        sys.exit(f"nearload: this command needs the solvers: pip install {' '.join(SOLVERS)}")
