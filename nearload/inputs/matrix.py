"""A matrix of round trips as a file gave it, before its missing pairs are dealt with."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from coordinator.model.arrays import Floats
from nearload.inputs.headers import title_unit
from nearload.inputs.reading import Reading
from nearload.inputs.table import ABSENT, MS_PER_UNIT, Table, TableRow, fault, looks_numeric, name_key, quoted

MAX_SITES = 5000
# Looking for a close name takes time with the number of sites.
MAX_SUGGESTIONS = 20


@dataclass(frozen=True)
class Matrix:
    path: Path
    names: Sequence[str] | None
    values: Floats
    """In ms, with NaN for a missing pair."""
    lines: Sequence[int | None]
    """Where each row starts."""
    reading: Reading
    has_unit: bool
    """Whether the file states one."""
    incomplete: Mapping[int, str] = field(default_factory=dict)
    """The sites that have only a row or only a column, each with the message that says so."""


def empty_values(path: Path, size: int) -> Floats:
    if size == 0:
        raise fault(path, None, "has no round trips")
    check_size(path, size)
    return np.full((size, size), np.nan)


def check_size(path: Path, size: int) -> None:
    if size > MAX_SITES:
        raise fault(path, None, f"has {size:,} sites; the limit is {MAX_SITES:,}")


def unit_in_titles(rows: Iterable[TableRow]) -> str | None:
    return next(filter(None, (title_unit(cell) for row in rows for cell in row.cells)), None)


def unit_factors(path: Path, stated: str | None, reading: Reading) -> dict[str, float]:
    """The ms in each unit that a cell may have, and under "" in that of a cell without one."""
    if stated and reading.unit and MS_PER_UNIT[stated] != MS_PER_UNIT[reading.unit]:
        reading.warn_at(path, None, f"says that it is in {stated}, but is read in {reading.unit}, as --unit says")
    return {**MS_PER_UNIT, "": MS_PER_UNIT[reading.unit or stated or "ms"]}


def round_trip(table: Table, row: TableRow, cell: str, what: str, units: Mapping[str, float], to_itself: bool) -> float:
    """NaN if it is missing. A data frame writes its empty diagonal as NaN, and people put anything there."""
    if cell.lower() in ABSENT or (to_itself and cell.lower() in ("nan", "x")):
        return np.nan
    return table.number(row, cell, what, units=units)


def is_word(cell: str) -> bool:
    return cell.lower() not in ABSENT and not looks_numeric(cell)


def counts_up(names: Sequence[str]) -> bool:
    """Whether these are mere row numbers, from 0 or from 1."""
    return any(list(names) == [str(n + first) for n in range(len(names))] for first in (0, 1))


def suggestion(name: str, known: Iterable[str]) -> str:
    by_key = {name_key(other): other for other in known}
    key = name_key(name)
    close = [other for other in by_key if key in other.split()] or difflib.get_close_matches(key, by_key, n=1)
    return f" (did you mean {quoted(by_key[close[0]])}?)" if close else ""
