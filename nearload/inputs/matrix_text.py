"""Round trips in delimited text: a square, with or without names on either side, or one pair a line."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from nearload.inputs.matrix import Matrix, counts_up, empty_values, suggestion
from nearload.inputs.table import (
    ABSENT,
    MAX_TITLE_ROWS,
    MAX_VALUE,
    MS_PER_UNIT,
    Row,
    Table,
    fault,
    index_names,
    looks_numeric,
    name_key,
    quoted,
)


class _Outline(NamedTuple):
    """What the layout depends on, of one row."""

    line: int
    first: str
    filled: int
    cells: int


def read_text_matrix(table: Table, ms_per_unit: float) -> Matrix:
    units = {**MS_PER_UNIT, "": ms_per_unit}
    top = list(itertools.islice(table, MAX_TITLE_ROWS + 3))
    start = next((n for n in range(len(top)) if _starts_data(top[n], top[n + 1 : n + 3])), None)
    if start is None:
        raise fault(table.path, top[-1].line if top else None, "has no round trips; expected a matrix of numbers")
    if all(len(row.filled) <= 3 and len(row.cells) >= 3 and all(map(_is_word, row.cells[:2])) for row in top[start:]):
        return _read_pairs(table, itertools.islice(table, start, None), units)

    if start and (columns_in_use := _columns_in_use(table, top[start - 1], top[start:])):
        table.only_columns = columns_in_use
        top = list(itertools.islice(table, len(top)))

    body = [_Outline(row.line, row.cells[0], len(row.filled), len(row.cells)) for row in _body(table, start, None)]
    above = top[start - 1] if start else None
    header: Row | None
    if _is_numeric_header(top[start:], body):
        header, start, body = top[start], start + 1, body[1:]
    else:
        header = above if above and _is_header(above, len(body)) else None
    size = len(body)
    firsts = [row.first for row in body]
    wider = 2 * sum(row.filled > size for row in body) > size
    labelled = 2 * sum(map(_is_word, firsts)) > size or (wider and (header is not None or counts_up(firsts)))
    lines = [row.line for row in body]
    values = empty_values(table.path, size)

    columns = header.filled if header else None
    if columns and (not columns[0] or (labelled and len(columns) > size and not _among(columns[0], firsts))):
        columns = columns[1:]
    names = firsts if labelled else columns
    order = _column_order(table, header, columns, firsts if labelled else None, lines)
    for position, row in enumerate(_body(table, start, size)):
        count = len(row.cells if len(row.cells) < size + labelled else row.filled) - labelled
        if count > size or len(row.cells) - labelled < size:
            raise fault(table.path, row.line, f"has {count} round trips, but the matrix has {size} rows")
        values[position, order] = _numbers(table, row, int(labelled), size, units)
    return Matrix(table.path, names, values, lines)


def _columns_in_use(table: Table, header: Row, rows: list[Row]) -> list[int] | None:
    """The label column and then the sites' columns, if the labels do not come first or there are columns of remarks."""
    width = len(header.cells)
    rows = [row for row in rows if len(row.cells) == width]
    worded = [n for n in range(width) if rows and not any(looks_numeric(row.cells[n]) for row in rows)]
    label = next((n for n in worded if _is_word(rows[0].cells[n]) and _among(rows[0].cells[n], header.cells)), None)
    if label is None or worded == [0]:
        return None
    labels = [row.cells[label] for row in table if row.line > header.line and label < len(row.cells)]
    remarks = {n for n in worded if not _among(header.cells[n], labels)}
    return [label, *(n for n in range(width) if n != label and n not in remarks)]


def _body(table: Table, start: int, count: int | None) -> Iterator[Row]:
    """The rows of numbers, without a note below them."""
    rows = itertools.islice(table, start, None)
    return itertools.islice((row for row in rows if not _is_note(row)), count)


def _is_note(row: Row) -> bool:
    return len(row.cells) == 1 and _is_word(row.cells[0])


def _is_word(cell: str) -> bool:
    return cell.lower() not in ABSENT and not looks_numeric(cell)


def _among(name: str, names: list[str]) -> bool:
    return name_key(name) in map(name_key, names)


def _starts_data(row: Row, following: list[Row]) -> bool:
    if _is_word(row.cells[0]) and len(row.cells) == 2 and following and len(following[0].filled) > 2:
        return False  # a title such as "Measured, 2024"
    cells = row.cells[1:] if _is_word(row.cells[0]) else row.cells
    numbers = sum(map(looks_numeric, cells))
    return numbers > 0 and numbers >= sum(map(_is_word, cells))


def _is_header(row: Row, size: int) -> bool:
    """A row of words above the numbers may also be a title."""
    words = sum(map(bool, row.cells))
    return words >= size or (words >= 2 and (not row.cells[0] or words == size - 1 > 2))


def _is_numeric_header(top: list[Row], body: list[_Outline]) -> bool:
    """Sites may be named by numbers, as a data frame's are."""
    cells, firsts = top[0].filled, [row.first for row in body[1:]]
    if len(body) == len(cells) + 1:
        return counts_up(cells) or cells == firsts
    if len(top) < 2 or looks_numeric(cells[0]) or sorted(cells[1:]) != sorted(set(firsts)):
        return False
    # A symmetric matrix with an empty diagonal also starts with an empty corner and equal first row and column.
    has_diagonal = len(top[1].cells) > 1 and looks_numeric(top[1].cells[1])
    return counts_up(firsts) or (all(map(str.isdecimal, firsts)) and (has_diagonal or _is_word(cells[0])))


def _column_order(
    table: Table, header: Row | None, columns: list[str] | None, labels: list[str] | None, lines: list[int]
) -> list[int]:
    """The row that each column stands for."""
    rows = index_names(table.path, labels, lines) if labels else None
    if header is None or columns is None:
        return list(range(len(lines)))
    index = index_names(table.path, columns, [header.line] * len(columns))
    if labels is None or rows is None or (counts_up(columns) and not index.keys() & rows.keys()):
        if len(columns) != len(lines):
            raise fault(table.path, header.line, f"names {len(columns)} sites, but the matrix has {len(lines)} rows")
        return list(range(len(lines)))
    for label, line in zip(labels, lines, strict=True):
        if name_key(label) not in index:
            raise fault(table.path, line, f"row {quoted(label)} has no column{suggestion(label, columns)}")
    for column in columns:
        if name_key(column) not in rows:
            raise fault(table.path, header.line, f"column {quoted(column)} has no row")
    return [rows[key] for key in index]


def _numbers(table: Table, row: Row, first: int, size: int, units: dict[str, float]) -> Floats:
    cells = row.cells[first : first + size]
    try:
        values = np.array(cells, dtype=np.float64)
    except ValueError:
        pass
    else:
        sound = ((values >= 0) & ((values <= MAX_VALUE) | np.isinf(values))).all()
        if sound and (((values == values.round()).all() and "." not in "".join(cells)) or table.decimal_mark == "."):
            return values * units[""]
    places = (f"the round trip in column {first + n + 1}" for n in range(size))
    return np.array([_round_trip(table, row, cell, what, units) for cell, what in zip(cells, places, strict=True)])


def _round_trip(table: Table, row: Row, cell: str, what: str, units: dict[str, float]) -> float:
    return np.nan if cell.lower() in ABSENT else table.number(row, cell, what, units=units)


def _read_pairs(table: Table, rows: Iterator[Row], units: dict[str, float]) -> Matrix:
    index: dict[str, int] = {}
    names: list[str] = []
    lines: list[int] = []
    pairs: dict[tuple[int, int], float] = {}
    for row in rows:
        if len(row.cells) < 3 or len(row.filled) > 3 or not all(row.cells[:2]):
            raise fault(table.path, row.line, "expected two names and a round trip")
        for name in row.cells[:2]:
            if index.setdefault(name_key(name), len(names)) == len(names):
                names.append(name)
                lines.append(row.line)
        pair = index[name_key(row.cells[0])], index[name_key(row.cells[1])]
        if pair in pairs:
            raise fault(table.path, row.line, f"duplicate pair {quoted(row.cells[0])} to {quoted(row.cells[1])}")
        pairs[pair] = _round_trip(table, row, row.cells[2], "the round trip", units)
    values = empty_values(table.path, len(names))
    for (origin, server), value in pairs.items():
        values[origin, server] = value
        if (server, origin) not in pairs:
            values[server, origin] = value
    return Matrix(table.path, names, values, lines)
