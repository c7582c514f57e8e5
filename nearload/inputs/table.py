"""Splits delimited text into rows and parses its numbers: the lowest layer of the file readers.

The text is taken as people save it. The separator is guessed, and comments, ruled lines, empty rows and Markdown
emphasis are dropped. Numbers may have a decimal comma, thousands separators and a unit. One such as "1,200" can be read
two ways, so it follows the file's other numbers, or else the custom for its separator.

The helpers for error messages and for comparing names, which all the readers use, are here too.
"""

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

MAX_TITLE_ROWS = 20  # how many rows are searched for a header, since titles may come before it
MAX_VALUE = 1e15  # the largest finite number that a file may hold
MAX_QUOTED_CHARS = 70
MS_PER_UNIT = {"ms": 1.0, "s": 1000.0, "us": 0.001, "\u03bcs": 0.001, "ns": 1e-6}
# Cells that mean "no value", in lower case.
ABSENT = frozenset({"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "null", "none"})

_SEPARATORS = "\t;|,"  # in order of preference; the comma is last because it may be a decimal mark
_SAMPLE_LINES = 40  # how many lines the separator is guessed from
# A `str.translate` table that deletes byte-order marks, zero-width characters and direction marks.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
# Group 1 is the number with any separators in it, and group 2 its unit.
_NUMBER = re.compile(r"([-+]?(?:[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?|inf|infinity|nan)) ?(ms|s|us|\u03bcs|ns)?")
# "1,200" or "1.200", where the mark may be a decimal mark or a thousands separator.
_AMBIGUOUS_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A whole number with thousands separators, also in the Indian grouping "12,34,567".
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,' ])\d{3}(?:\1\d{3})*|(?:,\d\d)+,\d{3})")
_MARKDOWN_EMPHASIS = re.compile(r"(\*\*|`)([^*`]+)\1")
_RULED_LINE = re.compile(r"[\s|:+=-]*[-=]{3}[\s|:+=-]*")


class TableRow(NamedTuple):
    """A row that is not empty, with the line of the file on which it starts, counted from 1."""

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
    """Returns the error for a problem in a file, in the form "FILE, line N: cause"."""
    return UserError(f"{path}: {cause}" if not line else f"{path}, line {line}: {cause}")


def quoted(text: str) -> str:
    """Quotes text from a file for a one-line message: shortened, and with control characters escaped."""
    return repr(text if len(text) <= MAX_QUOTED_CHARS else text[: MAX_QUOTED_CHARS - 3] + "...")


def name_key(name: str) -> str:
    """Returns the key by which names are compared. It ignores case, spacing and Unicode normalisation."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def index_names(path: Path, names: Sequence[str], lines: Sequence[int | None]) -> dict[str, int]:
    """Maps each name's key to its position. A name that is empty or repeated is an error."""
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
    """The rows of a delimited file.

    Each iteration splits the text again, one row at a time, since all the cells of a large matrix would not fit in
    memory.
    """

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        if "\0" in text:
            raise fault(path, None, "not a text file; save it as CSV")
        self._lines = text.split("\n")
        declared = re.fullmatch(r'"?sep=(.)"?[,; ]*', self._lines[0], re.IGNORECASE)  # Excel's "sep=;" line
        if declared:
            self._lines[0] = ""
        self.separator = declared[1] if declared else _guess_separator(self._lines)
        self.only_columns: Sequence[int] | None = None
        """If a parser sets this, rows have only the cells at these positions, in this order."""
        self.replaced: dict[int, list[str]] = {}
        """By line, cells that a parser has put in place of the file's own. An empty list drops the row."""
        self.saw_unit = False
        """Whether any number read so far had a unit of its own."""
        self._has_markdown = "**" in text or "`" in text
        # Empty columns on the left are dropped. A Markdown table has one, and a table in a spreadsheet may have more.
        self._margin = 0  # for the iteration that counts them
        self._margin = self._empty_columns()

    def __iter__(self) -> Iterator[TableRow]:
        lines = (self._clean_line(line) + "\n" for line in self._lines)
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
        """Parses a cell as a number from 0 to infinity. `what` names the cell in an error.

        `units` gives the factor for each unit suffix that is allowed, with the key "" for a number that has none.
        """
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
        """The file's decimal mark, "." or ",", as shown by its first unambiguous number. None if it has none."""
        for row in self:
            for cell in row.cells:
                match = _NUMBER.fullmatch(_normalise(cell)) if "." in cell or "," in cell else None
                if match and (mark := _own_decimal_mark(match[1])):
                    return mark
        return None

    def _plain_digits(self, row: TableRow, digits: str, what: str) -> str:
        """Rewrites a number for `float`: with a decimal point, and without thousands separators."""
        mark = _own_decimal_mark(digits)
        if mark is None and _AMBIGUOUS_MARK.fullmatch(digits):
            # Spreadsheets separate cells by semicolons in the locales that write a decimal comma.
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

    def _clean_line(self, line: str) -> str:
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
    """Says why a number is not allowed in a file, as the end of a sentence, or returns None if it is allowed."""
    if math.isnan(value):
        return "is NaN"
    if value < 0:
        return f"is negative ({value:g})"
    return f"is above the limit of {MAX_VALUE:g}" if MAX_VALUE < value < math.inf else None


def _normalise(cell: str) -> str:
    """Returns the cell in lower case, with typographic digits, minus signs and apostrophes as ASCII."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").replace("∞", "inf")
    return cell.lower()


def _own_decimal_mark(digits: str) -> str | None:
    """Returns the decimal mark that a number shows by itself, if any. A repeated mark separates thousands."""
    marks = [letter for letter in digits if letter in ".,"]
    if not marks or _AMBIGUOUS_MARK.fullmatch(digits):
        return None
    if marks.count(marks[-1]) > 1:
        return "," if marks[-1] == "." else "."
    return marks[-1]


def _is_comment(line: str) -> bool:
    """Whether a line is a comment, a Markdown fence or a ruled line. "#1,5,2" is data: a name may start with "#"."""
    line = line.lstrip()
    return line == "#" or line.startswith(("# ", "##", "// ", "```")) or _RULED_LINE.fullmatch(line) is not None


def _guess_separator(lines: list[str]) -> str:
    """Returns the first of _SEPARATORS that enough lines contain. Failing that, a space or a comma."""
    wanted = (line for line in lines if line.strip() and not _is_comment(line))
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in itertools.islice(wanted, _SAMPLE_LINES)]
    having = Counter(mark for line in sample for mark in _SEPARATORS if mark in line.strip())
    most = max(having.values(), default=0)
    for mark in _SEPARATORS:
        # Titles and notes lack the separator, so it need not be on every line, nor be the commonest mark.
        if having[mark] >= max(0.6 * most, 0.3 * len(sample), 1):
            # "0 12,5 30,1" has decimal commas between spaces.
            spaced = mark == "," and any(re.fullmatch(r"(\S+ +)*\d+,\d+ +\d+(,\d+)?( +\S+)*", line) for line in sample)
            return " " if spaced else mark
    return " " if any(len(line.split()) > 1 for line in sample[-1:]) else ","
