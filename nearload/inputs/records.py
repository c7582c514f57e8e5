"""A table whose header names its columns, in any order and spelling."""

import itertools
import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from nearload.inputs.table import MAX_FILE_BYTES, MAX_TITLE_ROWS, Row, Table, fault, name_key
from node.config.files import read_text


class Records:
    """Columns that are not `known` are ignored. `other_words` are taken for a column that is not there itself."""

    def __init__(
        self, path: Path, known: Collection[str], other_words: Mapping[str, str], expected: str, max_rows: int
    ) -> None:
        self._table = Table(path, read_text(path, MAX_FILE_BYTES))
        top = list(itertools.islice(self._table, MAX_TITLE_ROWS))
        if not top:
            raise fault(path, None, f"is empty; expected the columns {expected}")
        header = max(top, key=lambda row: len(_columns(row, known, other_words)))
        self.header_line = header.line
        self.columns = _columns(header, known, other_words)
        words = [_word(cell) for cell in header.cells]
        for column, position in self.columns.items():
            if words.count(words[position]) > 1:
                raise fault(path, header.line, f"the column {column} comes twice")
        if not self.columns:
            raise fault(path, header.line, f"has no header; expected the columns {expected}")

        below = (row for row in self._table if row.line > header.line and row.cells != header.cells)
        self.rows = list(itertools.islice(below, max_rows + 1))
        if not self.rows:
            raise fault(path, header.line, "has no rows below its header")
        if len(self.rows) > max_rows:
            raise fault(path, self.rows[-1].line, f"has more than the limit of {max_rows:,} rows")
        width = len(header.filled)
        for row in self.rows:
            if len(row.cells) > width and len(row.filled) > width:
                cause = (
                    f"has {len(row.filled)} cells, but the header has {width}; put quotes around a cell with a comma"
                )
                raise fault(path, row.line, cause)

    def text(self, row: Row, column: str) -> str:
        position = self.columns[column]
        return row.cells[position] if position < len(row.cells) else ""

    def number(self, row: Row, column: str, *, least: float = 0, units: Mapping[str, float] | None = None) -> float:
        value = self._table.number(row, self.text(row, column), column, units=units)
        if not least <= value < math.inf:
            raise fault(self._table.path, row.line, f"{column} is {value:g}; it must be finite and at least {least:g}")
        return value


def _word(cell: str) -> str:
    """ "Service (ms)", "service-ms" and "serviceMs" are one word."""
    return re.sub(r"[\W_]", "", name_key(cell))


def _columns(row: Row, known: Collection[str], other_words: Mapping[str, str]) -> dict[str, int]:
    words = [_word(cell) for cell in row.cells]
    found: dict[str, int] = {}
    for spelling, column in [*((column, column) for column in known), *other_words.items()]:
        if _word(spelling) in words and words.index(_word(spelling)) not in found.values():
            found.setdefault(column, words.index(_word(spelling)))
    return found
