"""A matrix of round trips as a file gave it, before its missing pairs are dealt with."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coordinator.model.arrays import Floats
from nearload.inputs.table import fault, name_key, quoted

MAX_SITES = 5000


@dataclass(frozen=True)
class Matrix:
    path: Path
    names: Sequence[str] | None
    values: Floats
    """In ms, with NaN for a missing pair."""
    lines: Sequence[int | None]
    """Where each row starts."""


def empty_values(path: Path, size: int) -> Floats:
    if size == 0:
        raise fault(path, None, "has no round trips")
    if size > MAX_SITES:
        raise fault(path, None, f"has {size:,} sites; the limit is {MAX_SITES:,}")
    return np.full((size, size), np.nan)


def counts_up(names: Sequence[str]) -> bool:
    """Whether these are mere row numbers, from 0 or from 1."""
    return any(list(names) == [str(n + first) for n in range(len(names))] for first in (0, 1))


def suggestion(name: str, known: Iterable[str]) -> str:
    by_key = {name_key(other): other for other in known}
    key = name_key(name)
    close = [other for other in by_key if key in other.split()] or difflib.get_close_matches(key, by_key, n=1)
    return f" (did you mean {quoted(by_key[close[0]])}?)" if close else ""
