"""Builds the Typer application. Each command is a module of this package whose `command` is a function or a group."""

import importlib
import sys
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
SOLVERS = ("scipy", "clarabel")  # packages that only the offline solvers need, and that the container image omits


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version  # slow to import, and no other option needs it

        print(f"nearload {version('nearload')}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """A decentralised, delay-aware HTTP load balancer."""


def build_app() -> typer.Typer:
    """Import only the command that `sys.argv` names, so that a daemon never loads the solvers. Help needs them all."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in [name for name in COMMANDS if [name] == sys.argv[1:2]] or COMMANDS:
        command = importlib.import_module(f"{__package__}.{name.replace('-', '_')}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def run_app(app: typer.Typer) -> None:
    """Run the command, and report a user's mistake in one line instead of a traceback."""
    try:
        app(prog_name="nearload")
    except UserError as error:
        sys.exit(f"nearload: {error}")
    except ModuleNotFoundError as error:
        if error.name not in SOLVERS:
            raise
        sys.exit(f"nearload: this command needs the solvers: pip install {' '.join(SOLVERS)}")
