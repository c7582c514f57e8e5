"""Reads tables with named columns: the files of sites, tasks and traces.

Columns may come in any order, under aliases, and with a unit in the header. The table may be delimited text, JSON Lines
or a JSON list of objects. `JsonTable` gives the last two the interface of the first.
"""

import itertools
import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from nearload.inputs.headers import fold_units, header_key, split_unit
from nearload.inputs.reading import ReadOptions
from nearload.inputs.table import MAX_TITLE_ROWS, Table, TableRow, fault, quoted

MAX_KEYS = 1000  # distinct keys in a JSON table; each becomes a cell of every row
_JSON_COMMENT = re.compile(r"^[ \t]*(```|//|#).*", re.MULTILINE)
_RECORD_SEPARATOR = re.compile(r"[\s,]*")


class Records:
    """A file's rows, with their cells looked up by column name.

    `known` lists the columns to look for, and others are ignored. `aliases` maps other headers to those names.
    `expected` describes the right header in errors. The caller checks that the columns it needs are in `columns`.
    """

    def __init__(
        self,
        path: Path,
        reading: ReadOptions,
        known: Collection[str],
        aliases: Mapping[str, str],
        expected: str,
        max_rows: int,
    ) -> None:
        self._table = _open_table(path, reading.text(path))
        top = list(itertools.islice(self._table, MAX_TITLE_ROWS))
        if not top:
            raise fault(path, None, f"is empty; expected the columns {expected}")
        # Titles may come first, so the header is the row that names the most known columns.
        header = max(top, key=lambda row: len(_find_columns(row, known, aliases)[0]))
        self.header_line = header.line
        self.columns, self.units = _find_columns(header, known, aliases)
        """By column name: the position of each column that was found, and the unit of each whose header has one."""
        words = [header_key(cell) for cell in header.cells]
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
                cause = f"has {len(row.filled)} cells, but the header has {width}"
                raise fault(path, row.line, f"{cause}; put quotes around a cell with a comma")

    def text(self, row: TableRow, column: str) -> str:
        position = self.columns[column]
        return row.cells[position] if position < len(row.cells) else ""

    def unit(self, column: str, parse: Callable[[str], float | None], default: str) -> float:
        """Returns `parse` of the unit in the column's header, or of `default`. An unknown unit is an error."""
        unit = self.units.get(column, default)
        if (found := parse(unit)) is None:
            cause = f"the unit {quoted(unit)} of the column {column} is unknown; write one such as {default}"
            raise fault(self._table.path, self.header_line, cause)
        return found

    def number(
        self, row: TableRow, column: str, *, least: float = 0, units: Mapping[str, float] | None = None
    ) -> float:
        """Parses a cell as a finite number of at least `least`. `units` is as for `Table.number`."""
        value = self._table.number(row, self.text(row, column), column, units=units)
        if not least <= value < math.inf:
            raise fault(self._table.path, row.line, f"{column} is {value:g}; it must be finite and at least {least:g}")
        return value


def _find_columns(
    row: TableRow, known: Collection[str], aliases: Mapping[str, str]
) -> tuple[dict[str, int], dict[str, str]]:
    """Returns the positions and the units of the known columns in a header row.

    A header that is exactly a name or an alias wins over one that is a name followed by a unit.
    """
    spellings = [*((column, column) for column in known), *aliases.items()]
    found: dict[str, int] = {}
    units: dict[str, str] = {}
    words = [header_key(cell) for cell in row.cells]
    for spelling, column in spellings:
        if header_key(spelling) in words and words.index(header_key(spelling)) not in found.values():
            found.setdefault(column, words.index(header_key(spelling)))
    parts = [split_unit(cell) or ("", "") for cell in row.cells]
    words = [header_key(name) for name, _ in parts]
    for spelling, column in spellings:
        for name in (header_key(spelling), header_key(spelling.removesuffix("_ms"))):
            if column not in found and name in words and words.index(name) not in found.values():
                found[column] = words.index(name)
                units[column] = parts[found[column]][1]
    return found, units


def _open_table(path: Path, text: str) -> Table:
    data = without_comments(text)
    return JsonTable(path, data) if re.match(r'\s*(\[\s*)?\{\s*"', data) else fold_units(Table(path, text))


def without_comments(text: str) -> str:
    """Blanks the comments and Markdown fences of pasted JSON, if it starts with one. Line numbers do not change."""
    return _JSON_COMMENT.sub("", text) if _JSON_COMMENT.match(text.lstrip()[:100]) else text


class JsonTable(Table):
    """JSON Lines or a JSON list of objects, as a table whose header is all the objects' keys."""

    def __init__(self, path: Path, text: str) -> None:
        self._text = text
        self._keys: dict[str, None] = {}
        self.path = path
        for line, record in self._records():
            self._keys.update(dict.fromkeys(record))
            if len(self._keys) > MAX_KEYS:
                raise fault(path, line, f"has more than the limit of {MAX_KEYS:,} different keys")
        super().__init__(path, "")
        self.decimal_mark = "."

    def __iter__(self) -> Iterator[TableRow]:
        # The header gets line 0, since it is on no line of the file.
        yield TableRow(0, [key.strip() for key in self._keys])
        for line, record in self._records():
            yield TableRow(line, [_cell(record.get(key)) for key in self._keys])

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yields each object that is not empty, with its line. Numbers stay text, like the cells of any table."""
        text = self._text.rstrip()
        decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
        at, end = 0, len(text)
        line = 1
        counted = 0  # the offset up to which newlines are counted in `line`
        if text.lstrip().startswith("["):
            if not text.endswith("]"):
                raise fault(self.path, text.count("\n") + 1, "not valid JSON: the list does not end")
            at, end = text.index("[") + 1, end - 1
        while (gap := _RECORD_SEPARATOR.match(text, at)) and gap.end() < end:
            line += text.count("\n", counted, gap.end())
            counted = gap.end()
            try:
                record, at = decoder.raw_decode(text, counted)
            except json.JSONDecodeError as error:
                raise fault(self.path, error.lineno, f"not valid JSON: {error.msg}") from None
            except RecursionError:
                raise fault(self.path, line, "not valid JSON: nested too deeply") from None
            if not isinstance(record, dict):
                raise fault(self.path, line, 'expected an object, such as {"name": "a"}')
            if record:
                yield line, record


def _cell(value: Any) -> str:
    if isinstance(value, list | dict):
        return "[...]"
    return "" if value is None else str(value).strip()
