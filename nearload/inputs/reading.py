"""What the user says of the files, where they do not say it themselves, and who hears of doubts."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from nearload.inputs.table import fault, quoted
from node.config.files import read_text
from node.errors import UserError

MAX_FILE_BYTES = 256 << 20
DEFAULT_CODE_PAGE = "cp1252"

Unit = Literal["ms", "s", "us", "ns"]
Layout = Literal["matrix", "pairs"]
Zeros = Literal["missing", "real"]


class InputWarning(UserWarning):
    """A file was read, but may not mean what it was taken for."""


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


@dataclass(frozen=True)
class Reading:
    """Each field is a flag of the commands and an argument in Python. None leaves the matter to the file."""

    unit: Unit | None = None
    fill_missing: bool = False
    zeros: Zeros | None = None
    layout: Layout | None = None
    rtt_column: str | int | None = None
    encoding: str | None = None
    """Of a file that is not Unicode."""
    warn: Callable[[str], None] = _warn

    def __post_init__(self) -> None:
        for name, value, kind in (
            ("unit", self.unit, Unit),
            ("zeros", self.zeros, Zeros),
            ("layout", self.layout, Layout),
        ):
            *others, last = get_args(kind)
            if value not in (None, *others, last) and (name, value) != ("unit", "\u03bcs"):
                raise UserError(f"unknown {name} {value!r}: use {', '.join(others)} or {last}")
        try:
            b"?".decode(self.encoding or DEFAULT_CODE_PAGE, "ignore")
        except (LookupError, ValueError):
            raise UserError(f"unknown encoding {self.encoding!r}: use a name such as cp1250 or shift_jis") from None

    def warn_at(self, path: Path, line: int | None, cause: str) -> None:
        self.warn(str(fault(path, line, cause)))

    def text(self, path: Path) -> str:
        try:
            return read_text(path, MAX_FILE_BYTES)
        except UserError as error:
            # The failure holds the bytes, and a pipe could not be read again.
            failure = error.__context__
            if not isinstance(failure, UnicodeDecodeError) or failure.encoding != "utf-8":
                raise
            if b"\0" in failure.object:
                raise fault(path, None, "not a text file; save it as CSV") from None
            # With any UTF-8 in it, the file is damaged or mixed, and no code page would read all of it rightly.
            if not self.encoding and re.search(rb"^\xef\xbb\xbf|[\xc3-\xc5][\x80-\xbf]", failure.object):
                raise UserError(f"{error}, or name its code page with --encoding") from None
        return self._from_code_page(path, failure.object)

    def _from_code_page(self, path: Path, data: bytes) -> str:
        encoding = self.encoding or DEFAULT_CODE_PAGE
        try:
            text = re.sub(r"\r+\n?", "\n", data.decode(encoding).rstrip("\x1a"))
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise fault(path, line, f"neither UTF-8 nor {encoding} text; name its code page with --encoding") from None
        if not self.encoding and (first := re.search(r"[^\0-\x7f]", text)):
            before = re.split(r"[\n\t,;|\"]", text[max(first.start() - 30, 0) : first.start()])[-1]
            after = re.split(r"[\n\t,;|\"]", text[first.start() : first.start() + 30])[0]
            cause = f"not UTF-8, so read as {encoding}, which gives {quoted(before + after)}; --encoding settles it"
            self.warn_at(path, text.count("\n", 0, first.start()) + 1, cause)
        return text
