"""The options for reading input files, and the decoding of a file's text.

Every reader in this package takes a `ReadOptions`. The commands build it from their flags (`cli/file_options.py`), and
the Python API from keyword arguments.
"""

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
DEFAULT_CODE_PAGE = "cp1252"  # what Excel saves CSV in, on Windows in Western locales

Unit = Literal["ms", "s", "us", "ns"]
Layout = Literal["matrix", "pairs"]
Zeros = Literal["missing", "real"]


class InputWarning(UserWarning):
    """A file was read, but may not mean what it was taken for."""


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about the files. Each option is a flag, and None means that the reader infers it."""

    unit: Unit | None = None
    fill_missing: bool = False
    zeros: Zeros | None = None
    layout: Layout | None = None
    rtt_column: str | int | None = None
    encoding: str | None = None
    """The code page of any file that is not Unicode."""
    warn: Callable[[str], None] = _warn
    """Receives each warning. The default issues an `InputWarning`."""

    def __post_init__(self) -> None:
        for name, kind in (("unit", Unit), ("zeros", Zeros), ("layout", Layout)):
            value = getattr(self, name)
            *others, last = get_args(kind)
            if value not in (None, *others, last) and (name, value) != ("unit", "\u03bcs"):
                raise UserError(f"unknown {name} {value!r}: use {', '.join(others)} or {last}")
        try:
            b"?".decode(self.encoding or DEFAULT_CODE_PAGE, "ignore")
        except (LookupError, ValueError):
            raise UserError(f"unknown encoding {self.encoding!r}: use a name such as cp1250 or shift_jis") from None

    def warn_at(self, path: Path, line: int | None, cause: str) -> None:
        """Warns that something in a file was guessed, in the form that errors have."""
        self.warn(str(fault(path, line, cause)))

    def text(self, path: Path) -> str:
        """Returns the file's text, decoded as Unicode or else from a code page."""
        try:
            return read_text(path, MAX_FILE_BYTES)
        except UserError as error:
            # The bytes are taken from the decoding error, because the file may be a pipe, which cannot be read twice.
            failure = error.__context__
            if not isinstance(failure, UnicodeDecodeError) or failure.encoding != "utf-8":
                raise
            if b"\0" in failure.object:
                raise fault(path, None, "not a text file; save it as CSV") from None
            # A UTF-8 byte-order mark or accented letter shows a damaged or mixed file, which no code page reads well.
            if not self.encoding and re.search(rb"^\xef\xbb\xbf|[\xc3-\xc5][\x80-\xbf]", failure.object):
                raise UserError(f"{error}, or name its code page with --encoding") from None
        return self._from_code_page(path, failure.object)

    def _from_code_page(self, path: Path, data: bytes) -> str:
        """Decodes the bytes. If the code page was assumed, a warning shows the first cell that depends on it."""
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
