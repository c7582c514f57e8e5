"""Reads a latency file: the round-trip time between each pair of sites.

`read_matrix` detects the file's format and calls the parser for it. `complete` then selects the sites in use, and
refuses or fills the pairs that the file lacks. `read_latency`, of the public API, does both for every site.
"""

import itertools
import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Mask
from nearload.inputs import pairs
from nearload.inputs.headers import fold_units
from nearload.inputs.matrix import Matrix, is_word
from nearload.inputs.matrix_json import read_json_matrix
from nearload.inputs.matrix_text import read_square
from nearload.inputs.reading import Layout, ReadOptions, Unit, Zeros
from nearload.inputs.records import JsonTable, without_comments
from nearload.inputs.table import MAX_TITLE_ROWS, Table, TableRow, fault, looks_numeric, name_key, quoted
from node.errors import UserError

PAIRS_NAMED = 5  # how many pairs an error or a warning lists
# A file with no unit and a median round trip outside this range is probably not in ms, and gets a warning.
PLAUSIBLE_MEDIAN_MS = (1.0, 2000.0)
SITES_SAMPLED = 300  # the most rows from which that median is taken
SAMPLE_ROWS = 2 * MAX_TITLE_ROWS  # how many of a table's first rows are used to detect its layout
# The start of a JSON list of objects, or of JSON Lines: a flat object on one line, followed by another.
_JSON_RECORDS = re.compile(r"\s*(\[\s*\{|\{[^{}\n]*\}\s*\{)")
_JSON_START = re.compile(r'\s*(\{|\[\s*[]["{\d])')


class Latency(NamedTuple):
    """The sites of a latency file and the round trips between them."""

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
    """Reads the round trips in a CSV, TSV or JSON file. The options are the flags of `nearload solve`."""
    return read_all(Path(path), ReadOptions(unit, fill_missing, zeros, layout, rtt_column, encoding))


def read_all(path: Path, reading: ReadOptions) -> Latency:
    """Does the same as `read_latency`, for callers that already have their options in a `ReadOptions`."""
    matrix = read_matrix(path, reading)
    names = tuple(matrix.site_names)
    return Latency(names, complete(matrix, range(len(names)), names, reading.fill_missing))


def read_matrix(path: Path, reading: ReadOptions) -> Matrix:
    """Parses a latency file of any format. Pairs that it lacks are NaN."""
    try:
        text = reading.text(path)
        data = without_comments(text)
        if _JSON_RECORDS.match(data):
            matrix = _read_table(JsonTable(path, data), reading)
        elif _JSON_START.match(data):
            matrix = read_json_matrix(path, data, reading)
        else:
            matrix = _read_table(fold_units(Table(path, text)), reading)
    except MemoryError:
        raise fault(path, None, "there is not enough memory to read it") from None
    if reading.zeros == "missing":
        matrix.values[matrix.values == 0] = np.nan
    # A measured diagonal is the round trip within a region. In the model, a request that runs locally does not travel.
    np.fill_diagonal(matrix.values, 0.0)
    if not matrix.has_unit and not reading.unit:
        _warn_of_unlikely_unit(matrix)
    return matrix


def complete(matrix: Matrix, rows: Sequence[int], names: Sequence[str], fill_missing: bool) -> Floats:
    """Returns the round trips among the sites at `rows`, which messages call `names`.

    A missing pair is an error, unless `fill_missing` lets the reverse direction or a shortest path stand in for it.
    """
    values = matrix.values[np.ix_(rows, rows)]
    missing = np.isnan(values)
    filling = fill_missing and missing.any()
    incomplete = [matrix.incomplete[row] for row in rows if row in matrix.incomplete] if missing.any() else []
    if incomplete and not fill_missing:
        raise UserError(f"{incomplete[0]}; --fill-missing takes the way back, or shortest paths")
    if incomplete:
        more = f", and {len(incomplete) - 1:,} more sites lack a row or a column" * (len(incomplete) > 1)
        matrix.reading.warn(f"{incomplete[0]}{more}; the way back or a shortest path stands in")
    if filling:
        values[missing] = _shortest_paths(matrix.values)[np.ix_(rows, rows)][missing]
        missing = np.isnan(values)
    if missing.any():
        advice = "no measured path joins them" if fill_missing else "--fill-missing takes shortest paths"
        cause = f"missing round trips: {_list_pairs(missing, names)}; {advice}, and inf forbids a pair"
        raise fault(matrix.path, matrix.lines[rows[int(missing.any(axis=1).argmax())]], cause)
    if filling:
        # A shortest path may lead through any site of the file, so a zero at an unused site matters too.
        _warn_of_zeros(matrix, matrix.values, range(len(matrix.values)), matrix.site_names)
    else:
        _warn_of_zeros(matrix, values, rows, names)
    return values


def _warn_of_unlikely_unit(matrix: Matrix) -> None:
    sample = matrix.values[:: math.ceil(len(matrix.values) / SITES_SAMPLED)]
    sample = sample[(sample > 0) & (sample < np.inf)]
    low, high = PLAUSIBLE_MEDIAN_MS
    if sample.size and not low <= (median := float(np.median(sample))) <= high:
        likely = "s" if median < low else "us" if median < 1000 * high else "ns"
        cause = f"states no unit, and its median round trip is read as {median:g} ms"
        matrix.reading.warn_at(matrix.path, None, f"{cause}; settle it with --unit {likely} or --unit ms")


def _warn_of_zeros(matrix: Matrix, values: Floats, rows: Sequence[int], names: Sequence[str]) -> None:
    """Warns of round trips of 0 between different sites, which many tools write for a failed ping."""
    free = values == 0
    np.fill_diagonal(free, False)
    if not matrix.reading.zeros and free.any():
        cause = f"round trips of 0 count as free links: {_list_pairs(free, names)}"
        advice = "if they are failed pings, add --zeros missing; if not, --zeros real"
        matrix.reading.warn_at(matrix.path, matrix.lines[rows[int(free.any(axis=1).argmax())]], f"{cause}; {advice}")


def _list_pairs(marked: Mask, names: Sequence[str]) -> str:
    """Names the first few pairs that are True in `marked`, and counts the rest."""
    origins = np.flatnonzero(marked.any(axis=1))[:PAIRS_NAMED]
    first = [(origins[row], server) for row, server in np.argwhere(marked[origins])[:PAIRS_NAMED]]
    more = np.count_nonzero(marked) - len(first)
    return ", ".join(f"{quoted(names[i])} to {quoted(names[j])}" for i, j in first) + f" and {more:,} more" * bool(more)


def _shortest_paths(values: Floats) -> Floats:
    """Returns all shortest paths, with NaN where there is none. A pair measured one way counts for both ways."""
    # Imported here, since SciPy is slow to load, and a deployment or the container image may leave it out.
    from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

    edges = np.where(np.isnan(values) & np.isfinite(values.T), values.T, values)
    paths = shortest_path(csgraph_from_dense(np.where(np.isnan(edges), np.inf, edges), null_value=np.inf))
    return np.where(np.isinf(paths), np.nan, paths)


def _read_table(table: Table, reading: ReadOptions) -> Matrix:
    """Decides whether a table is a square matrix or a list of pairs, and parses it as that."""
    top = list(itertools.islice(table, SAMPLE_ROWS))
    if reading.layout != "matrix" and (layout := pairs.find_by_header(top)):
        return pairs.read_pairs(table, top, layout, reading)
    start = next((n for n in range(len(top))[: MAX_TITLE_ROWS + 3] if _starts_data(top[n], top[n + 1 : n + 3])), None)
    if start is None:
        raise fault(table.path, top[-1].line if top else None, "has no round trips; expected a matrix of numbers")
    layout = pairs.find_by_position(top, start)
    if reading.layout == "pairs" or (not reading.layout and _are_pairs(table, top, layout, reading)):
        return pairs.read_pairs(table, top, layout, reading)
    if reading.rtt_column is not None:
        raise fault(table.path, None, "is read as a matrix, so --rtt-column does not apply; see --layout")
    return read_square(table, top, start, reading)


def _starts_data(row: TableRow, following: Sequence[TableRow]) -> bool:
    """Whether a row is data, and not a title or a header: after its label, it has no more words than numbers."""
    if is_word(row.cells[0]) and len(row.cells) == 2 and following and len(following[0].filled) > 2:
        return False  # a title such as "Measured, 2024"
    cells = row.cells[1:] if is_word(row.cells[0]) else row.cells
    numbers = sum(map(looks_numeric, cells))
    return numbers > 0 and numbers >= sum(map(is_word, cells))


def _are_pairs(table: Table, top: list[TableRow], layout: pairs.PairLayout, reading: ReadOptions) -> bool:
    """Whether a table is a list of pairs, when no header says so. The evidence is in its first two columns."""
    rows = top[layout.start :]
    if any(len(row.cells) < 3 for row in rows):
        return False
    ends = [cell for row in rows for cell in row.cells[:2]]
    width = max(len(row.filled) for row in rows)
    if all(map(is_word, ends)):
        # Two columns of words may also be a matrix's labels and notes. Its header then repeats the labels.
        above = top[layout.start - 1].cells if layout.start else []
        return width <= 3 or not set(map(name_key, above)) & set(map(name_key, ends))
    if not all(map(str.isdecimal, ends)):
        return False
    # Both columns hold whole numbers, which may be the sites' numbers or round trips.
    too_tall_for_a_matrix = len(rows) > width + 1
    if width > 3 and not too_tall_for_a_matrix and not layout.header:
        return False
    if too_tall_for_a_matrix or (layout.header and pairs.names_round_trip(layout.header.cells[2:])):
        return width == 3 or layout.header is not None or len({*ends}) < len(rows)
    if len(top) == SAMPLE_ROWS or not pairs.is_connected_graph(rows):
        return False
    return _few_numbers_are_pairs(table, top, layout.start, reading)


def _few_numbers_are_pairs(table: Table, top: list[TableRow], start: int, reading: ReadOptions) -> bool:
    """Decides a table that is valid either way, such as three pairs of numbered sites in three columns.

    A real matrix has a constant diagonal, or is symmetric, or has each row's least value on the diagonal. The first is
    taken as proof of a matrix, and the lack of all three as proof of pairs. Otherwise the user must choose.
    """
    try:
        values = read_square(table, top, start, replace(reading, warn=lambda _: None)).values
    except UserError:
        return True
    if np.ptp(np.nan_to_num(values.diagonal())) == 0:
        return False
    if (values < values.diagonal()[:, None]).any() and not np.array_equal(values, values.T):
        return True
    cause = "could be a matrix, or pairs of numbered sites; say which with --layout matrix or --layout pairs"
    raise fault(table.path, top[start].line, cause)
