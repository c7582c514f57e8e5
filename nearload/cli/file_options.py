"""The flags that say how to read input files, such as `--unit`, for every command that takes a latency file.

Typer builds a command's flags from its signature and has no way to share a group of them, so `reads_files` rewrites the
signature.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from nearload.inputs.reading import Layout, ReadOptions, Unit, Zeros
from nearload.reports.terminal import plain

Command = Callable[..., None]
_option = functools.partial(typer.Option, rich_help_panel="Reading the files")
_FLAGS = {
    "unit": Annotated[Unit | None, _option(help="The unit of the round trips.", show_default="the header's, or ms")],
    "fill_missing": Annotated[bool, _option("--fill-missing", help="Fill missing pairs by shortest paths.")],
    "zeros": Annotated[Zeros | None, _option(help="Whether a round trip of 0 is a failed ping or a free link.")],
    "layout": Annotated[Layout | None, _option(help="The latency file's layout, if it could be either.")],
    "rtt_column": Annotated[str | None, _option(metavar="NAME", help="The round trips' column: a name or number.")],
    "encoding": Annotated[str | None, _option(metavar="NAME", help="A non-Unicode file's code page, such as cp1250.")],
}


def warn(text: str) -> None:
    """Prints a warning to standard error, with control characters escaped, since it may quote a file."""
    print(f"nearload: warning: {plain(text).plain}", file=sys.stderr)


def reads_files(*, always_fills: bool = False) -> Callable[[Command], Command]:
    """Returns a decorator that adds the flags to a command, and passes their values as its parameter `reading`.

    A command that `always_fills` missing pairs does not get `--fill-missing`.
    """
    flags = {name: kind for name, kind in _FLAGS.items() if not (always_fills and name == "fill_missing")}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**values: Any) -> None:
            reading = ReadOptions(**{name: values.pop(name) for name in flags}, warn=warn)
            command(reading=reading, **values)

        parameters = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]
        parameters += [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(ReadOptions, name), annotation=kind)
            for name, kind in flags.items()
        ]
        vars(with_flags)["__signature__"] = inspect.Signature(parameters)
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_flags

    return decorate
