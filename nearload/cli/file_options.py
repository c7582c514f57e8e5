"""The flags that say how to read a planner's files, for every command that takes one."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from nearload.inputs.reading import Layout, Reading, Unit, Zeros
from nearload.reports.terminal import plain

Command = Callable[..., None]
_option = functools.partial(typer.Option, rich_help_panel="Reading the files")
_FLAGS = {
    "unit": Annotated[Unit | None, _option(help="Of the round trips.", show_default="the header's, or ms")],
    "fill_missing": Annotated[bool, _option("--fill-missing", help="Fill missing pairs by shortest paths.")],
    "zeros": Annotated[Zeros | None, _option(help="Whether a round trip of 0 is a failed ping or a free link.")],
    "layout": Annotated[Layout | None, _option(help="Of the latency file, if it could be either.")],
    "rtt_column": Annotated[str | None, _option(metavar="NAME", help="Of a list of pairs: its name or number.")],
    "encoding": Annotated[str | None, _option(metavar="NAME", help="Of files that are not Unicode, such as cp1250.")],
}


def warn(text: str) -> None:
    print(f"nearload: warning: {plain(text).plain}", file=sys.stderr)


def reads_files(*, always_fills: bool = False) -> Callable[[Command], Command]:
    """Typer sees the flags in place of the command's parameter `reading`, which gets their values."""
    flags = {name: kind for name, kind in _FLAGS.items() if not (always_fills and name == "fill_missing")}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**values: Any) -> None:
            reading = Reading(**{name: values.pop(name) for name in flags}, warn=warn)
            command(reading=reading, **values)

        own = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]
        own += [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(Reading, name), annotation=kind)
            for name, kind in flags.items()
        ]
        vars(with_flags)["__signature__"] = inspect.Signature(own)
        with_flags.__annotations__ = {each.name: each.annotation for each in own}
        return with_flags

    return decorate
