"""Formatting that all the commands' terminal tables share, on the Rich library."""

from rich import box
from rich.table import Table
from rich.text import Text

ABSENT = "-"  # shown in place of a value that is None


def plain(text: object, style: str = "") -> Text:
    """Makes untrusted text safe to print: Rich reads no markup in it, and control characters are escaped."""
    return Text("".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text)), style)


def figure(value: float | None) -> str:
    """Formats a number with one decimal, or with none from 100 up."""
    if value is None:
        return ABSENT
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.1f}"


def percent(share: float | None) -> str:
    """Formats a share as a whole percentage. A share above 0 is never shown as 0%."""
    if share is None:
        return ABSENT
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def table(*headers: str, labels: int = 1) -> Table:
    """Returns an empty table. Its first `labels` columns are aligned left, for text, and the others right."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for number, header in enumerate(headers):
        result.add_column(Text("\n").join(map(plain, header.split("\n"))), overflow="fold")
        result.columns[-1].justify = "left" if number < labels else "right"
    return result
