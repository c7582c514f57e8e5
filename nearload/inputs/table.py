"""Delimited text as people save it: any usual separator, decimal commas, titles, comments and empty rows."""

import csv
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from node.errors import UserError

MAX_TITLE_ROWS = 20
MAX_VALUE = 1e15
MS_PER_UNIT = {"ms": 1.0, "s": 1000.0, "us": 0.001, "\u03bcs": 0.001, "ns": 1e-6}
ABSENT = frozenset({"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "null", "none"})

_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 40
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_NUMBER = re.compile(r"([-+]?(?:[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?|inf|infinity|nan)) ?(ms|s|us|\u03bcs|ns)?")
_AMBIGUOUS_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,' ])\d{3}(?:\1\d{3})*|(?:,\d\d)+,\d{3})")
_MARKDOWN_EMPHASIS = re.compile(r"(\*\*|`)([^*`]+)\1")
_RULED_LINE = re.compile(r"[\s|:+=-]*[-=]{3}[\s|:+=-]*")


class TableRow(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells up to the last that is not empty."""
        end = len(self.cells)
        while end and not self.cells[end - 1]:
            end -= 1
        return self.cells[:end]


def fault(path: Path, line: int | None, cause: str) -> UserError:
    return UserError(f"{path}: {cause}" if not line else f"{path}, line {line}: {cause}")


def quoted(text: str) -> str:
    """Text from a file, fit for a one-line message."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def name_key(name: str) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def index_names(path: Path, names: Sequence[str], lines: Sequence[int | None]) -> dict[str, int]:
    """Each name's position by its key. No name may be empty or come twice."""
    index: dict[str, int] = {}
    for position, (name, line) in enumerate(zip(names, lines, strict=True)):
        if not name:
            raise fault(path, line, "a name is empty")
        first = index.setdefault(name_key(name), position)
        if first != position:
            where = f" (first on line {lines[first]})" if lines[first] != line else ""
            raise fault(path, line, f"duplicate name {quoted(name)}{where}")
    return index


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(_normalise(cell)) is not None


class Table:
    """Rows are split as they are asked for: the cells of a large matrix would not fit in memory at once."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        if "\0" in text:
            raise fault(path, None, "not a text file; save it as CSV")
        self._lines = text.split("\n")
        declared = re.fullmatch(r'"?sep=(.)"?[,; ]*', self._lines[0], re.IGNORECASE)
        if declared:
            self._lines[0] = ""
        self.separator = declared[1] if declared else _guess_separator(self._lines)
        self.only_columns: Sequence[int] | None = None
        """Once set, rows have these cells, in this order."""
        self.replaced: dict[int, list[str]] = {}
        """Other cells for the rows on these lines."""
        self.saw_unit = False
        """Whether any number read so far had a unit of its own."""
        self._has_markdown = "**" in text or "`" in text
        self._margin = 0
        # A table that starts in a later column of a sheet, or stands between bars, has empty cells on its left.
        self._margin = self._empty_columns()

    def __iter__(self) -> Iterator[TableRow]:
        lines = (self._tidy(line) + "\n" for line in self._lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        start = 1
        try:
            for cells in reader:
                cells = list(map(str.strip, cells[self._margin :]))
                if self._has_markdown:
                    cells = [marked[2] if (marked := _MARKDOWN_EMPHASIS.fullmatch(cell)) else cell for cell in cells]
                if any(cells := self.replaced.get(start, cells)):
                    if self.only_columns and len(cells) > 1:
                        cells = [cells[n] for n in self.only_columns if n < len(cells)]
                    yield TableRow(start, cells)
                start = reader.line_num + 1
        except csv.Error as error:
            raise fault(self.path, start, f"{error}; is a quotation mark left open?") from None

    def number(self, row: TableRow, cell: str, what: str, *, units: Mapping[str, float] | None = None) -> float:
        """A number from 0 to infinity. `units` gives the factor of each suffix that may follow it, "" for none."""
        match = _NUMBER.fullmatch(_normalise(cell))
        factor = (units or {"": 1.0}).get(match[2] or "") if match else None
        try:
            if match is None or factor is None:
                raise ValueError
            value = float(self._plain_digits(row, match[1], what))
        except ValueError:
            cause = f"is not a number: {quoted(cell)}" if cell else "is empty"
            raise fault(self.path, row.line, f"{what} {cause}") from None
        if problem := range_problem(value):
            raise fault(self.path, row.line, f"{what} {problem}")
        self.saw_unit |= bool(match[2])
        return value * factor

    @cached_property
    def decimal_mark(self) -> str | None:
        """The mark of the first number that can be read only one way."""
        for row in self:
            for cell in row.cells:
                if ("." in cell or "," in cell) and (match := _NUMBER.fullmatch(_normalise(cell))):
                    mark = _own_decimal_mark(match[1])
                    if mark:
                        return mark
        return None

    def _plain_digits(self, row: TableRow, digits: str, what: str) -> str:
        mark = _own_decimal_mark(digits)
        if mark is None and _AMBIGUOUS_MARK.fullmatch(digits):
            usual = "," if self.separator == ";" else "."
            mark = self.decimal_mark or (usual if usual in digits or self.separator == "," else None)
            if mark is None:
                whole, part = digits[:-4], digits[-3:]
                cause = f"{what} {quoted(digits)} is ambiguous; write {whole}{part} or {whole}.{part}0"
                raise fault(self.path, row.line, cause)
        whole, _, part = digits.partition(mark or ".")
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"[.,' ]", "", whole)
        return f"{whole}.{part}" if part else whole

    def _tidy(self, line: str) -> str:
        if not line.isascii():
            line = line.translate(_INVISIBLE)
        if _is_comment(line):
            return ""
        return line.replace("\t", " ").strip() if self.separator == " " else line

    def _empty_columns(self) -> int:
        margin = math.inf
        for row in self:
            margin = min(margin, next(n for n, cell in enumerate(row.cells) if cell))
            if not margin:
                break
        return 0 if margin == math.inf else int(margin)


def range_problem(value: float) -> str | None:
    if math.isnan(value):
        return "is NaN"
    if value < 0:
        return f"is negative ({value:g})"
    return f"is above the limit of {MAX_VALUE:g}" if MAX_VALUE < value < math.inf else None


def _normalise(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").replace("∞", "inf")
    return cell.lower()


def _own_decimal_mark(digits: str) -> str | None:
    marks = [letter for letter in digits if letter in ".,"]
    if not marks or _AMBIGUOUS_MARK.fullmatch(digits):
        return None
    if marks.count(marks[-1]) > 1:
        return "," if marks[-1] == "." else "."
    return marks[-1]


def _is_comment(line: str) -> bool:
    """A comment or a ruled line. "#1,5,2" is neither: a name may start with that sign."""
    line = line.lstrip()
    return line == "#" or line.startswith(("# ", "##", "// ", "```")) or _RULED_LINE.fullmatch(line) is not None


def _guess_separator(lines: list[str]) -> str:
    """The first separator that most lines have. A comma comes last, because it may be a decimal mark."""
    wanted = (line for line in lines if line.strip() and not _is_comment(line))
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in itertools.islice(wanted, _SAMPLE_LINES)]
    having = Counter(mark for line in sample for mark in _SEPARATORS if mark in line.strip())
    most = max(having.values(), default=0)
    for mark in _SEPARATORS:
        if having[mark] >= max(0.6 * most, 0.3 * len(sample), 1):
            # "0 12,5 30,1" has decimal commas between spaces.
            spaced = mark == "," and any(re.fullmatch(r"(\S+ +)*\d+,\d+ +\d+(,\d+)?( +\S+)*", line) for line in sample)
            return " " if spaced else mark
    return " " if any(len(line.split()) > 1 for line in sample[-1:]) else ","
