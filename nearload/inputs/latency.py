"""Reading a latency file, and filling the pairs that it lacks."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Mask
from nearload.inputs.headers import fold_units
from nearload.inputs.json_table import JsonTable, without_remarks
from nearload.inputs.layout import read_table
from nearload.inputs.matrix import Matrix
from nearload.inputs.matrix_json import read_json_matrix
from nearload.inputs.reading import Layout, Reading, Unit, Zeros
from nearload.inputs.table import Table, fault, quoted
from node.errors import UserError

PAIRS_NAMED = 5
# A median outside this range is more likely in another unit.
USUAL_MS = (1.0, 2000.0)
SITES_SAMPLED = 300
# A list of objects, or a first line that is one whole object without another inside, and a second after it.
_JSON_RECORDS = re.compile(r"\s*(\[\s*\{|\{[^{}\n]*\}\s*\{)")


class Latency(NamedTuple):
    names: tuple[str, ...]
    """From the file, or site-1, site-2 and so on if it has none."""
    matrix: Floats
    """Round trips in ms from row to column: 0 on the diagonal, and inf for a forbidden pair."""


def read_latency(
    path: str | os.PathLike[str],
    *,
    unit: Unit | None = None,
    fill_missing: bool = False,
    zeros: Zeros | None = None,
    layout: Layout | None = None,
    rtt_column: str | int | None = None,
    encoding: str | None = None,
) -> Latency:
    """The round trips in a CSV, TSV or JSON file. The options are the flags of `nearload solve`."""
    return read_all(Path(path), Reading(unit, fill_missing, zeros, layout, rtt_column, encoding))


def read_all(path: Path, reading: Reading) -> Latency:
    matrix = read_matrix(path, reading)
    size = len(matrix.values)
    names = tuple(matrix.names or (f"site-{n + 1}" for n in range(size)))
    return Latency(names, complete(matrix, range(size), names, reading.fill_missing))


def read_matrix(path: Path, reading: Reading) -> Matrix:
    try:
        text = reading.text(path)
        data = without_remarks(text)
        if _JSON_RECORDS.match(data):
            matrix = read_table(JsonTable(path, data), reading)
        elif re.match(r'\s*(\{|\[\s*[]["{\d])', data):
            matrix = read_json_matrix(path, data, reading)
        else:
            matrix = read_table(fold_units(Table(path, text)), reading)
    except MemoryError:
        raise fault(path, None, "there is not enough memory to read it") from None
    if reading.zeros == "missing":
        matrix.values[matrix.values == 0] = np.nan
    # Measured matrices give the time across a region here. A request that stays does not travel.
    np.fill_diagonal(matrix.values, 0.0)
    if not matrix.has_unit and not reading.unit:
        _doubt_unit(matrix)
    return matrix


def complete(matrix: Matrix, rows: Sequence[int], names: Sequence[str], fill_missing: bool) -> Floats:
    """The round trips among these rows, none of them missing."""
    values = matrix.values[np.ix_(rows, rows)]
    missing = np.isnan(values)
    filling = fill_missing and missing.any()
    halves = [matrix.halves[row] for row in rows if row in matrix.halves] if missing.any() else []
    if halves and not fill_missing:
        raise UserError(f"{halves[0]}; --fill-missing takes the way back, or shortest paths")
    if halves:
        more = f", and {len(halves) - 1:,} more sites lack a row or a column" * (len(halves) > 1)
        matrix.reading.warn(f"{halves[0]}{more}; the way back or a shortest path stands in")
    if filling:
        values[missing] = _shortest_paths(matrix.values)[np.ix_(rows, rows)][missing]
        missing = np.isnan(values)
    if missing.any():
        advice = "no measured path joins them" if fill_missing else "--fill-missing takes shortest paths"
        cause = f"missing round trips: {_pairs(missing, names)}; {advice}, and inf forbids a pair"
        raise fault(matrix.path, matrix.lines[rows[int(missing.any(axis=1).argmax())]], cause)
    if filling:
        # A path may lead through any site of the file.
        everyone = range(len(matrix.values))
        _doubt_zeros(matrix, matrix.values, everyone, matrix.names or [f"site-{n + 1}" for n in everyone])
    else:
        _doubt_zeros(matrix, values, rows, names)
    return values


def _doubt_unit(matrix: Matrix) -> None:
    sample = matrix.values[:: -(-len(matrix.values) // SITES_SAMPLED)]
    sample = sample[(sample > 0) & (sample < np.inf)]
    if sample.size and not USUAL_MS[0] <= (median := float(np.median(sample))) <= USUAL_MS[1]:
        likely = "s" if median < USUAL_MS[0] else "us" if median < 1000 * USUAL_MS[1] else "ns"
        cause = f"states no unit, and its median round trip is read as {median:g} ms"
        matrix.reading.doubt(matrix.path, None, f"{cause}; settle it with --unit {likely} or --unit ms")


def _doubt_zeros(matrix: Matrix, values: Floats, rows: Sequence[int], names: Sequence[str]) -> None:
    free = values == 0
    np.fill_diagonal(free, False)
    if not matrix.reading.zeros and free.any():
        cause = f"round trips of 0 count as free links: {_pairs(free, names)}"
        advice = "if they are failed pings, add --zeros missing; if not, --zeros real"
        matrix.reading.doubt(matrix.path, matrix.lines[rows[int(free.any(axis=1).argmax())]], f"{cause}; {advice}")


def _pairs(marked: Mask, names: Sequence[str]) -> str:
    origins = np.flatnonzero(marked.any(axis=1))[:PAIRS_NAMED]
    first = [(origins[row], server) for row, server in np.argwhere(marked[origins])[:PAIRS_NAMED]]
    more = np.count_nonzero(marked) - len(first)
    return ", ".join(f"{quoted(names[i])} to {quoted(names[j])}" for i, j in first) + f" and {more:,} more" * bool(more)


def _shortest_paths(values: Floats) -> Floats:
    """NaN where there is none. A round trip measured from one end only counts for both."""
    from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

    edges = np.where(np.isnan(values) & np.isfinite(values.T), values.T, values)
    paths = shortest_path(csgraph_from_dense(np.where(np.isnan(edges), np.inf, edges), null_value=np.inf))
    return np.where(np.isinf(paths), np.nan, paths)
