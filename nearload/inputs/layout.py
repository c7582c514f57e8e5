"""Telling a matrix from a list of pairs."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nearload.inputs import pairs
from nearload.inputs.matrix import Matrix, is_word
from nearload.inputs.matrix_text import read_square
from nearload.inputs.reading import Reading
from nearload.inputs.table import MAX_TITLE_ROWS, Table, TableRow, fault, looks_numeric, name_key
from node.errors import UserError

ROWS_SEEN = 2 * MAX_TITLE_ROWS


def read_table(table: Table, reading: Reading) -> Matrix:
    top = list(itertools.islice(table, ROWS_SEEN))
    if reading.layout != "matrix" and (form := pairs.announced(top)):
        return pairs.read_pairs(table, top, form, reading)
    start = next((n for n in range(len(top))[: MAX_TITLE_ROWS + 3] if _starts_data(top[n], top[n + 1 : n + 3])), None)
    if start is None:
        raise fault(table.path, top[-1].line if top else None, "has no round trips; expected a matrix of numbers")
    form = pairs.by_position(top, start)
    if reading.layout == "pairs" or (not reading.layout and _are_pairs(table, top, form, reading)):
        return pairs.read_pairs(table, top, form, reading)
    if reading.rtt_column is not None:
        raise fault(table.path, None, "is read as a matrix, so --rtt-column does not apply; see --layout")
    return read_square(table, top, start, reading)


def _starts_data(row: TableRow, following: Sequence[TableRow]) -> bool:
    if is_word(row.cells[0]) and len(row.cells) == 2 and following and len(following[0].filled) > 2:
        return False  # a title such as "Measured, 2024"
    cells = row.cells[1:] if is_word(row.cells[0]) else row.cells
    numbers = sum(map(looks_numeric, cells))
    return numbers > 0 and numbers >= sum(map(is_word, cells))


def _are_pairs(table: Table, top: list[TableRow], form: pairs.PairList, reading: Reading) -> bool:
    rows = top[form.start :]
    if any(len(row.cells) < 3 for row in rows):
        return False
    ends, width = [cell for row in rows for cell in row.cells[:2]], max(len(row.filled) for row in rows)
    if all(map(is_word, ends)):
        # A matrix may have a column of remarks beside its labels, and then its header has those labels too.
        above = top[form.start - 1].cells if form.start else []
        return width <= 3 or not set(map(name_key, above)) & set(map(name_key, ends))
    if not all(map(str.isdecimal, ends)):
        return False
    if width > 3 and len(rows) <= width + 1 and not form.header:
        return False
    if len(rows) > width + 1 or (
        form.header and pairs.names_round_trip(form.header._replace(cells=form.header.cells[2:]))
    ):
        return width == 3 or form.header is not None or len({*ends}) < len(rows)
    if len(top) == ROWS_SEEN or not pairs.joins_all(rows):
        return False
    return _few_numbers_are_pairs(table, top, form.start, reading)


def _few_numbers_are_pairs(table: Table, top: list[TableRow], start: int, reading: Reading) -> bool:
    """Three pairs of numbered sites are also a square. A real one has one value on its diagonal, or its least."""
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
