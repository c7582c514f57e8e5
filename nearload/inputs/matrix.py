"""`Matrix`, the result of parsing a latency file, and the helpers that its three parsers share.

The parsers are `matrix_text.py`, `matrix_json.py` and `pairs.py`. `latency.py` chooses among them, and then deals with
the pairs that are missing.
"""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from coordinator.model.arrays import Floats
from nearload.inputs.headers import title_unit
from nearload.inputs.reading import ReadOptions
from nearload.inputs.table import ABSENT, MS_PER_UNIT, Table, TableRow, fault, looks_numeric, name_key, quoted

MAX_SITES = 5000  # a matrix of this size takes 200 MB
# How many unmatched names in one file get a "did you mean". Each suggestion searches all the names.
MAX_SUGGESTIONS = 20


@dataclass(frozen=True)
class Matrix:
    """The round trips as a file gives them, from the row's site to the column's."""

    path: Path
    names: Sequence[str] | None
    """None if the file does not name its sites."""
    values: Floats
    """In ms, with NaN for a missing pair."""
    lines: Sequence[int | None]
    """The line of the file on which each row starts, for messages."""
    reading: ReadOptions
    has_unit: bool
    """Whether the file states a unit, in a header or in a cell."""
    incomplete: Mapping[int, str] = field(default_factory=dict)
    """The positions of sites that have only a row or only a column, each with the error to give if it is used."""

    @property
    def site_names(self) -> Sequence[str]:
        """The file's names, or else site-1, site-2 and so on."""
        return self.names or [f"site-{row + 1}" for row in range(len(self.values))]


def empty_values(path: Path, size: int) -> Floats:
    """Returns a square in which every pair is still missing, if its size is within the limits."""
    if size == 0:
        raise fault(path, None, "has no round trips")
    check_size(path, size)
    return np.full((size, size), np.nan)


def check_size(path: Path, size: int) -> None:
    if size > MAX_SITES:
        raise fault(path, None, f"has {size:,} sites; the limit is {MAX_SITES:,}")


def unit_in_titles(rows: Iterable[TableRow]) -> str | None:
    return next(filter(None, (title_unit(cell) for row in rows for cell in row.cells)), None)


def unit_factors(path: Path, stated: str | None, reading: ReadOptions) -> dict[str, float]:
    """Returns the factor to ms for each unit suffix that a cell may have, with the key "" for a cell that has none.

    `stated` is the unit in the file's header or title. `--unit` overrules it, with a warning.
    """
    if stated and reading.unit and MS_PER_UNIT[stated] != MS_PER_UNIT[reading.unit]:
        reading.warn_at(path, None, f"says that it is in {stated}, but is read in {reading.unit}, as --unit says")
    return {**MS_PER_UNIT, "": MS_PER_UNIT[reading.unit or stated or "ms"]}


def round_trip(table: Table, row: TableRow, cell: str, what: str, units: Mapping[str, float], to_itself: bool) -> float:
    """Parses one cell, in ms, or returns NaN if it marks a missing pair. `what` names the cell in an error.

    On the diagonal (`to_itself`), "NaN" and "x" count as missing too, since data frames and people write them there.
    """
    if cell.lower() in ABSENT or (to_itself and cell.lower() in ("nan", "x")):
        return np.nan
    return table.number(row, cell, what, units=units)


def is_word(cell: str) -> bool:
    """Whether a cell holds text, and neither a number nor a mark for a missing value."""
    return cell.lower() not in ABSENT and not looks_numeric(cell)


def counts_up(names: Sequence[str]) -> bool:
    """Whether these are mere row numbers, from 0 or from 1."""
    return any(list(names) == [str(n + first) for n in range(len(names))] for first in (0, 1))


def suggestion(name: str, known: Iterable[str]) -> str:
    """Returns " (did you mean ...?)" with the known name closest to `name`, or "" if none is close."""
    by_key = {name_key(other): other for other in known}
    key = name_key(name)
    close = [other for other in by_key if key in other.split()] or difflib.get_close_matches(key, by_key, n=1)
    return f" (did you mean {quoted(by_key[close[0]])}?)" if close else ""
