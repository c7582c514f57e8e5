"""Parses a column of timestamps, such as the arrival times in a trace for `nearload bench latency`."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from nearload.inputs.table import fault, quoted

# The formats that are tried besides ISO 8601.
_DATE_FORMATS = ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d/%b/%Y", "%b %d, %Y", "%d/%m/%Y", "%m/%d/%Y")
_DATE_AND_TIME = re.compile(r"(.+?)[ T:,]+(\d\d?):(\d\d.*)")
_EXAMPLE = "2024-01-31 23:59:59.5"


def read_timestamps(path: Path, cells: Sequence[str], lines: Sequence[int]) -> list[float]:
    """Returns each cell as seconds since the epoch, or raises an error that names its line from `lines`.

    All cells must have one format. If they fit both day-first and month-first, the two must give the same intervals.
    """
    candidates: list[list[float]] = []  # the column as read by each format that fits all of it
    furthest = 0  # the first cell that even the best of the failed formats could not read
    for date_format in (None, *_DATE_FORMATS):
        timestamps: list[float] = []
        try:
            for cell in cells:
                timestamps.append(_timestamp(cell, date_format))
        except ValueError:
            furthest = max(furthest, len(timestamps))
        else:
            candidates.append(timestamps)
    if not candidates:
        cause = f"time {quoted(cells[furthest])} is not like {_EXAMPLE}, nor are all numbers"
        raise fault(path, lines[furthest], cause)
    # Callers use only the intervals. Within one day, those are the same whether the day or the month comes first.
    for cell, line, one, other in zip(cells, lines, candidates[0], candidates[-1], strict=True):
        if abs((one - candidates[0][0]) - (other - candidates[-1][0])) > 1:
            raise fault(path, line, f"time {quoted(cell)} may have the day or the month first; write {_EXAMPLE}")
    return candidates[0]


def _timestamp(cell: str, date_format: str | None) -> float:
    """Parses one cell, as ISO 8601 if `date_format` is None. A time with no zone is taken as UTC."""
    if date_format:
        if not (parts := _DATE_AND_TIME.fullmatch(cell)):
            raise ValueError
        cell = f"{datetime.strptime(parts[1], date_format):%Y-%m-%d} {parts[2]:0>2}:{parts[3]}"
    written = datetime.fromisoformat(cell)
    return written.replace(tzinfo=written.tzinfo or UTC).timestamp()
