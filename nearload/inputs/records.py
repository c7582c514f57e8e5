"""A table whose header names its columns, in any order and spelling."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from nearload.inputs.headers import split_unit, word
from nearload.inputs.json_table import open_table
from nearload.inputs.reading import Reading
from nearload.inputs.table import MAX_TITLE_ROWS, TableRow, fault, quoted


class Records:
    """Columns that are not `known` are ignored. `other_words` are taken for a column that is not there itself."""

    def __init__(
        self,
        path: Path,
        reading: Reading,
        known: Collection[str],
        other_words: Mapping[str, str],
        expected: str,
        max_rows: int,
    ) -> None:
        self._table = open_table(path, reading.text(path))
        top = list(itertools.islice(self._table, MAX_TITLE_ROWS))
        if not top:
            raise fault(path, None, f"is empty; expected the columns {expected}")
        header = max(top, key=lambda row: len(_columns(row, known, other_words)[0]))
        self.header_line = header.line
        self.columns, self.units = _columns(header, known, other_words)
        """Each column's position, and the unit of those whose header adds one to the name."""
        words = [word(cell) for cell in header.cells]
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

    def text(self, row: TableRow, column: str) -> str:
        position = self.columns[column]
        return row.cells[position] if position < len(row.cells) else ""

    def unit(self, column: str, meaning: Callable[[str], float | None], usual: str) -> float:
        """What the unit in the column's header means, or else the usual one."""
        unit = self.units.get(column, usual)
        if (found := meaning(unit)) is None:
            cause = f"the unit {quoted(unit)} of the column {column} is unknown; write one such as {usual}"
            raise fault(self._table.path, self.header_line, cause)
        return found

    def number(
        self, row: TableRow, column: str, *, least: float = 0, units: Mapping[str, float] | None = None
    ) -> float:
        value = self._table.number(row, self.text(row, column), column, units=units)
        if not least <= value < math.inf:
            raise fault(self._table.path, row.line, f"{column} is {value:g}; it must be finite and at least {least:g}")
        return value


def _columns(
    row: TableRow, known: Collection[str], other_words: Mapping[str, str]
) -> tuple[dict[str, int], dict[str, str]]:
    """Headers that are a known name come first, then those that are one with a unit."""
    spellings = [*((column, column) for column in known), *other_words.items()]
    found: dict[str, int] = {}
    units: dict[str, str] = {}
    words = [word(cell) for cell in row.cells]
    for spelling, column in spellings:
        if word(spelling) in words and words.index(word(spelling)) not in found.values():
            found.setdefault(column, words.index(word(spelling)))
    parts = [split_unit(cell) or ("", "") for cell in row.cells]
    words = [word(name) for name, _ in parts]
    for spelling, column in spellings:
        for name in (word(spelling), word(spelling.removesuffix("_ms"))):
            if column not in found and name in words and words.index(name) not in found.values():
                found[column], units[column] = words.index(name), parts[words.index(name)][1]
    return found, units
