"""Parses a latency file that is a square of numbers, for `latency.py`.

All the parts around the numbers are optional, so most of the work is to find out which are there:

    Round trips in ms       <- titles
    from/to   a    b        <- the header; its first cell is the corner
    a         0    12       <- the body; the first cell of a row is its label
    b         13   0
    measured                <- a note

If there are both a header and labels, columns are matched to rows by name, in any order.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from nearload.inputs import matrix
from nearload.inputs.headers import split_unit, title_unit
from nearload.inputs.matrix import MAX_SUGGESTIONS, Matrix, counts_up, is_word, round_trip, suggestion
from nearload.inputs.reading import ReadOptions
from nearload.inputs.table import MAX_VALUE, Table, TableRow, fault, index_names, looks_numeric, name_key, quoted
from node.errors import UserError


class _RowShape(NamedTuple):
    """What is kept of each body row while the layout is worked out, since all the cells might not fit in memory."""

    line: int
    first: str
    """The first cell, which may be a label."""
    filled: int
    """The number of cells, without empty ones at the end."""


class _SiteOrder(NamedTuple):
    """How the file's columns map to sites. `names`, `lines` and `incomplete` are as in `Matrix`."""

    names: list[str] | None
    lines: list[int]
    order: list[int]
    """For each column, the position of its site."""
    incomplete: dict[int, str]


def read_square(table: Table, top: list[TableRow], start: int, reading: ReadOptions) -> Matrix:
    """Parses the table. `top` holds its first rows, and `top[start]` is the first that looks like data."""
    if start and (columns_in_use := _columns_in_use(table, top[start - 1], top[start:])):
        table.only_columns = columns_in_use
        top = list(itertools.islice(table, len(top)))

    body = [_RowShape(row.line, row.cells[0], len(row.filled)) for row in _body(table, start, None)]
    above = top[start - 1] if start else None
    header: TableRow | None
    if _is_numeric_header(top[start:], body):
        header = top[start]
        start += 1
        body = body[1:]
    else:
        header = above if above and _is_header(above, body) else None
    size = len(body)
    matrix.check_size(table.path, size)
    firsts = [row.first for row in body]
    # The first column holds labels if most of it is words, or if it is numbers but most rows have a cell too many.
    wider = 2 * sum(row.filled > size for row in body) > size
    labelled = 2 * sum(map(is_word, firsts)) > size or (wider and (header is not None or counts_up(firsts)))

    titles = top[: start - bool(header)]
    columns = header.filled if header else None
    if columns and _has_corner(columns, labelled, body):
        titles.append(TableRow(0, columns[:1]))  # like a title, the corner may state the unit
        columns = columns[1:]
    stated = matrix.unit_in_titles(titles)
    if columns and (shared := _shared_unit(columns, firsts)):
        stated, columns = shared
    units = matrix.unit_factors(table.path, stated, reading)
    sites = _match_columns(table, header, columns, firsts if labelled else None, [row.line for row in body])

    values = matrix.empty_values(table.path, len(sites.lines))
    width = len(sites.order)
    for position, row in enumerate(_body(table, start, size)):
        count = len(row.cells if len(row.cells) < width + labelled else row.filled) - labelled
        if count > width or len(row.cells) - labelled < width:
            shape = f"{size} rows" if width == size else f"{width} columns"
            raise fault(table.path, row.line, f"has {count} round trips, but the matrix has {shape}")
        values[position, sites.order] = _parse_row(table, row, int(labelled), sites.order, position, units)
    has_unit = bool(stated) or table.saw_unit
    return Matrix(table.path, sites.names, values, sites.lines, reading, has_unit, sites.incomplete)


def _shared_unit(columns: list[str], labels: list[str]) -> tuple[str, list[str]] | None:
    """If every column is headed like "London (ms)", returns that unit and the names without it."""
    unit = title_unit(columns[0])
    if not unit or _among(columns[0], labels):
        return None
    parts = [split_unit(column) for column in columns if title_unit(column) == unit]
    return (unit, [part[0] for part in parts if part]) if len(parts) == len(columns) and all(parts) else None


def _columns_in_use(table: Table, header: TableRow, rows: list[TableRow]) -> list[int] | None:
    """Returns the positions of the label column and then the sites' columns, leaving out columns of notes.

    Returns None if the table needs no such rearranging.
    """
    width = len(header.cells)
    rows = [row for row in rows if len(row.cells) == width]
    text_columns = [n for n in range(width) if rows and not any(looks_numeric(row.cells[n]) for row in rows)]
    # The label column is the one whose cells are names that the header has too.
    labelling = (n for n in text_columns if is_word(rows[0].cells[n]) and _among(rows[0].cells[n], header.cells))
    label = next(labelling, None)
    if label is None or text_columns == [0]:
        return None
    labels = [row.cells[label] for row in table if row.line > header.line and label < len(row.cells)]
    notes = {n for n in text_columns if not _among(header.cells[n], labels)}
    return [label, *(n for n in range(width) if n != label and n not in notes)]


def _body(table: Table, start: int, count: int | None) -> Iterator[TableRow]:
    """Yields at most `count` rows of data from `start` on, and skips notes."""
    rows = itertools.islice(table, start, None)
    return itertools.islice((row for row in rows if not _is_note(row)), count)


def _is_note(row: TableRow) -> bool:
    return len(row.cells) == 1 and is_word(row.cells[0])


def _among(name: str, names: list[str]) -> bool:
    return name_key(name) in map(name_key, names)


def _is_header(row: TableRow, body: list[_RowShape]) -> bool:
    """Whether the row above the body is a header and not a title: it is about as wide, or it repeats a label."""
    words = sum(map(bool, row.cells))
    size = len(body)
    if words >= size or (words >= 2 and (not row.cells[0] or words == size - 1 > 2)):
        return True
    labels = {name_key(each.first) for each in body if is_word(each.first)}
    return len(row.cells) >= body[0].filled and any(name_key(cell) in labels for cell in row.cells[1:])


def _is_numeric_header(top: list[TableRow], body: list[_RowShape]) -> bool:
    """Whether the first row of numbers is really a header, as when a data frame names its sites 0, 1, 2 and so on."""
    cells = top[0].filled
    firsts = [row.first for row in body[1:]]
    if len(body) == len(cells) + 1:
        return counts_up(cells) or cells == firsts
    if len(top) < 2 or looks_numeric(cells[0]) or sorted(cells[1:]) != sorted(set(firsts)):
        return False
    # A symmetric matrix with an empty diagonal also starts with an empty corner and equal first row and column.
    has_diagonal = len(top[1].cells) > 1 and looks_numeric(top[1].cells[1])
    return counts_up(firsts) or (all(map(str.isdecimal, firsts)) and (has_diagonal or is_word(cells[0])))


def _has_corner(columns: list[str], labelled: bool, body: list[_RowShape]) -> bool:
    """Whether the header's first cell stands above the labels."""
    if not columns[0] or not labelled:
        return not columns[0]
    return len(columns) >= max(row.filled for row in body) and not _among(columns[0], [row.first for row in body])


def _match_columns(
    table: Table, header: TableRow | None, columns: list[str] | None, labels: list[str] | None, lines: list[int]
) -> _SiteOrder:
    """Matches columns to rows by name, or by position if either has no names.

    A name that occurs on one side only is recorded as incomplete. That is an error only if the site is then used.
    """
    rows = index_names(table.path, labels, lines) if labels else None
    in_order = _SiteOrder(labels or columns, lines, list(range(len(lines))), {})
    if header is None or columns is None:
        return in_order
    index = index_names(table.path, columns, [header.line] * len(columns))
    if labels is None or rows is None or (counts_up(columns) and not index.keys() & rows.keys()):
        if len(columns) != len(lines):
            raise fault(table.path, header.line, f"names {len(columns)} sites, but the matrix has {len(lines)} rows")
        return in_order
    extra = [column for column in columns if name_key(column) not in rows]
    incomplete: dict[int, str] = {}
    for position, (label, line) in enumerate(zip(labels, lines, strict=True)):
        if name_key(label) not in index:
            hint = suggestion(label, extra) if len(incomplete) < MAX_SUGGESTIONS else ""
            incomplete[position] = str(fault(table.path, line, f"row {quoted(label)} has no column{hint}"))
    if len(incomplete) == len(labels):
        raise UserError(incomplete[0])
    for position, column in enumerate(extra, len(labels)):
        rows[name_key(column)] = position
        incomplete[position] = str(fault(table.path, header.line, f"column {quoted(column)} has no row"))
    return _SiteOrder(labels + extra, lines + [header.line] * len(extra), [rows[key] for key in index], incomplete)


def _parse_row(
    table: Table, row: TableRow, first: int, order: list[int], diagonal: int, units: dict[str, float]
) -> Floats:
    """Parses a row's round trips, in ms. They start at the cell `first`, and `diagonal` is the row's own site."""
    cells = row.cells[first : first + len(order)]
    # NumPy parses a plain row far faster than `round_trip` does. Its result holds only if every value is in range,
    # and no "." can be a thousands separator.
    try:
        values = np.array(cells, dtype=np.float64)
    except ValueError:
        pass
    else:
        in_range = ((values >= 0) & ((values <= MAX_VALUE) | np.isinf(values))).all()
        if in_range and (((values == values.round()).all() and "." not in "".join(cells)) or table.decimal_mark == "."):
            return values * units[""]
    return np.array(
        [
            round_trip(table, row, cell, f"the round trip in column {first + n + 1}", units, order[n] == diagonal)
            for n, cell in enumerate(cells)
        ]
    )
