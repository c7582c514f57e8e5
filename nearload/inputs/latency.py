"""Reading a latency file, and filling the pairs that it lacks."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from nearload.inputs.matrix import Matrix
from nearload.inputs.matrix_json import read_json_matrix
from nearload.inputs.matrix_text import read_text_matrix
from nearload.inputs.table import MAX_FILE_BYTES, MS_PER_UNIT, Table, fault, quoted
from node.config.files import read_text
from node.errors import UserError

Unit = Literal["ms", "s", "us", "ns"]
PAIRS_NAMED = 5


class Latency(NamedTuple):
    names: tuple[str, ...]
    """From the file, or site-1, site-2 and so on if it has none."""
    matrix: Floats
    """Round trips in ms from row to column: 0 on the diagonal, and inf for a forbidden pair."""


def read_latency(path: str | os.PathLike[str], *, unit: Unit = "ms", fill_missing: bool = False) -> Latency:
    """The round trips in a CSV, TSV or JSON file. A missing pair is an error, or else the shortest path."""
    matrix = read_matrix(Path(path), unit)
    size = len(matrix.values)
    names = tuple(matrix.names or (f"site-{n + 1}" for n in range(size)))
    return Latency(names, complete(matrix, range(size), names, fill_missing))


def read_matrix(path: Path, unit: Unit) -> Matrix:
    if unit not in MS_PER_UNIT:
        raise UserError(f"unknown unit {unit!r}: use ms, s, us or ns")
    text = read_text(path, MAX_FILE_BYTES)
    if re.match(r'\s*(\{|\[\s*[]["{\d])', text):
        matrix = read_json_matrix(path, text, MS_PER_UNIT[unit])
    else:
        matrix = read_text_matrix(Table(path, text), MS_PER_UNIT[unit])
    # Measured matrices give the time across a region here. A request that stays does not travel.
    np.fill_diagonal(matrix.values, 0.0)
    return matrix


def complete(matrix: Matrix, rows: Sequence[int], names: Sequence[str], fill_missing: bool) -> Floats:
    """The round trips among these rows, none of them missing."""
    values = matrix.values[np.ix_(rows, rows)]
    missing = np.isnan(values)
    if fill_missing and missing.any():
        values[missing] = _shortest_paths(matrix.values)[np.ix_(rows, rows)][missing]
        missing = np.isnan(values)
    if missing.any():
        pairs = np.argwhere(missing)
        listed = ", ".join(f"{quoted(names[i])} to {quoted(names[j])}" for i, j in pairs[:PAIRS_NAMED])
        more = f" and {len(pairs) - PAIRS_NAMED:,} more" if len(pairs) > PAIRS_NAMED else ""
        advice = "no measured path joins them" if fill_missing else "`solve --fill-missing` takes shortest paths"
        cause = f"missing round trips: {listed}{more}; {advice}, and inf forbids a pair"
        raise fault(matrix.path, matrix.lines[rows[pairs[0][0]]], cause)
    return values


def _shortest_paths(values: Floats) -> Floats:
    """NaN where there is none. A round trip measured from one end only counts for both."""
    from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

    edges = np.where(np.isnan(values) & np.isfinite(values.T), values.T, values)
    paths = shortest_path(csgraph_from_dense(np.where(np.isnan(edges), np.inf, edges), null_value=np.inf))
    return np.where(np.isinf(paths), np.nan, paths)
