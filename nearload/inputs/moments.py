"""A column of dates with times of day."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from nearload.inputs.table import fault, quoted

_DATES = ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d/%b/%Y", "%b %d, %Y", "%d/%m/%Y", "%m/%d/%Y")
_DATE_AND_TIME = re.compile(r"(.+?)[ T:,]+(\d\d?):(\d\d.*)")
_EXAMPLE = "2024-01-31 23:59:59.5"


def read_moments(path: Path, cells: Sequence[str], lines: Sequence[int]) -> list[float]:
    """In seconds. Dates other than ISO 8601 are read if only one order of day and month fits them all."""
    readings: list[list[float]] = []
    furthest = 0
    for form in (None, *_DATES):
        moments: list[float] = []
        try:
            for cell in cells:
                moments.append(_moment(cell, form))
        except ValueError:
            furthest = max(furthest, len(moments))
        else:
            readings.append(moments)
    if not readings:
        cause = f"time {quoted(cells[furthest])} is not like {_EXAMPLE}, nor are all numbers"
        raise fault(path, lines[furthest], cause)
    # Within one day the order does not matter.
    for cell, line, one, other in zip(cells, lines, readings[0], readings[-1], strict=True):
        if abs((one - readings[0][0]) - (other - readings[-1][0])) > 1:
            raise fault(path, line, f"time {quoted(cell)} may have the day or the month first; write {_EXAMPLE}")
    return readings[0]


def _moment(cell: str, form: str | None) -> float:
    if form:
        if not (parts := _DATE_AND_TIME.fullmatch(cell)):
            raise ValueError
        cell = f"{datetime.strptime(parts[1], form):%Y-%m-%d} {parts[2]:0>2}:{parts[3]}"
    written = datetime.fromisoformat(cell)
    return written.replace(tzinfo=written.tzinfo or UTC).timestamp()
