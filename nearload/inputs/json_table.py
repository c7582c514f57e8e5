"""JSON Lines, or a JSON list of objects, as a table whose header is their keys."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nearload.inputs.headers import fold_units
from nearload.inputs.table import Table, TableRow, fault

MAX_KEYS = 1000
_REMARK = re.compile(r"^[ \t]*(```|//|#).*", re.MULTILINE)
_BETWEEN = re.compile(r"[\s,]*")


def open_table(path: Path, text: str) -> Table:
    data = without_remarks(text)
    return JsonTable(path, data) if re.match(r'\s*(\[\s*)?\{\s*"', data) else fold_units(Table(path, text))


def without_remarks(text: str) -> str:
    """JSON as it is pasted, in a Markdown fence or below a comment. The lines keep their numbers."""
    return _REMARK.sub("", text) if _REMARK.match(text.lstrip()[:100]) else text


class JsonTable(Table):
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
        # No line of the file is the header.
        yield TableRow(0, [key.strip() for key in self._keys])
        for line, record in self._records():
            yield TableRow(line, [_cell(record.get(key)) for key in self._keys])

    def _records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        text, decoder = self._text.rstrip(), json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
        at, end, line, counted = 0, len(text), 1, 0
        if text.lstrip().startswith("["):
            if not text.endswith("]"):
                raise fault(self.path, text.count("\n") + 1, "not valid JSON: the list does not end")
            at, end = text.index("[") + 1, end - 1
        while (gap := _BETWEEN.match(text, at)) and gap.end() < end:
            line, counted = line + text.count("\n", counted, gap.end()), gap.end()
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
