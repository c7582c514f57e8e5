"""Figures and outside text for terminal tables."""

from rich import box
from rich.table import Table
from rich.text import Text

ABSENT = "-"


def plain(text: object, style: str = "") -> Text:
    """Text that is read neither as markup nor as control codes."""
    return Text("".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text)), style)


def figure(value: float | None) -> str:
    if value is None:
        return ABSENT
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.1f}"


def percent(share: float | None) -> str:
    if share is None:
        return ABSENT
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def table(*headers: str, labels: int = 1) -> Table:
    """A table whose first `labels` columns hold words, and whose others hold figures."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for number, header in enumerate(headers):
        made.add_column(Text("\n").join(map(plain, header.split("\n"))), overflow="fold")
        made.columns[-1].justify = "left" if number < labels else "right"
    return made
