"""Reads the files that users write (configs, inventories, certificates), however their editor encoded them.

Every failure becomes a UserError of one line, which names the file and, where it can, suggests the fix.
"""

import codecs
import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from node.errors import UserError

MAX_TOML_BYTES = 1 << 20
MAX_FAULTS_SHOWN = 5
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What copying from a web page or a word processor leaves behind. A TOML syntax error mentions those that the file has.
_PASTE_ARTEFACTS = {"no-break spaces": "\u00a0", "curly quotes": "[\u201c\u201d]", "a Markdown fence": "```"}
Model = TypeVar("Model", bound=BaseModel)


def read_text(path: Path, max_bytes: int) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text. Returns it with LF line ends, and no byte-order mark or final Ctrl-Z."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > max_bytes:
        raise UserError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise UserError(f"{path}, line {line}: not {encoding.upper()} text; save the file as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if 0 in data[:2]:  # UTF-16 without a mark, if the text starts with an ASCII character
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hints = [f"; the file has {what}" for what, signs in _PASTE_ARTEFACTS.items() if re.search(signs, text)]
        raise UserError(f"{path}: not valid TOML: {error}{''.join(hints)}") from None


def merged(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` overridden by `top`. Tables that both have are merged in the same way."""
    result = dict(base)
    for key, value in top.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both_tables else value
    return result


def validate(model: type[Model], values: dict[str, Any], path: Path) -> Model:
    """Validate `values`, which came from `path`, as a `model`. Raises a UserError that names the keys at fault."""
    try:
        return model.model_validate(values, context={"folder": path.absolute().parent})
    except ValidationError as error:
        faults = [fault for fault in error.errors() if not _is_falsely_too_short(fault)]
        # A misspelt key explains the "missing" that it causes, so it comes first.
        faults.sort(key=lambda fault: fault["type"] != "extra_forbidden")
        raise UserError(
            f"{path}: " + "; ".join(_describe(model, fault) for fault in faults[:MAX_FAULTS_SHOWN])
        ) from None


def _is_falsely_too_short(fault: ErrorDetails) -> bool:
    """pydantic counts only a list's valid items, so it calls a list with bad items too short as well."""
    if fault["type"] != "too_short" or not isinstance(fault["input"], list):
        return False
    written = len(fault["input"])
    return bool(written >= fault["ctx"]["min_length"] and written > fault["ctx"]["actual_length"])


def _describe(model: type[BaseModel], fault: ErrorDetails) -> str:
    """Reword one of pydantic's errors in terms of the file, without Python's type names."""
    key = ".".join(str(part) if str(part).isprintable() else repr(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        if len(fault["loc"]) > 1 and fault["loc"][-1] in model.model_fields:
            return f"unknown key {key} (it belongs above the first [table])"
        close = difflib.get_close_matches(str(fault["loc"][-1]).lower(), _keys_of(model, fault["loc"][:-1]), n=1)
        return f"unknown key {key}" + (f" (did you mean {close[0]}?)" if close else "")
    if fault["type"] == "missing":
        return f"{key} is missing"
    cause = fault["msg"].removeprefix("Value error, ").replace("valid tuple", "list").replace("valid frozenset", "list")
    if fault["type"] in ("too_short", "too_long"):
        cause = re.sub(r"^(Tuple|Frozenset)", "the list", cause).replace(" after validation", "")
    return f"{key}: {cause}" if key else cause


def _keys_of(annotation: Any, table: tuple[int | str, ...]) -> list[str]:
    """The keys that are allowed in the nested table at the path `table`, within the type `annotation`."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [key for inner in get_args(annotation) for key in _keys_of(inner, table)]
    for depth, part in enumerate(table):
        if part in annotation.model_fields:
            return _keys_of(annotation.model_fields[str(part)].annotation, table[depth + 1 :])
    return list(annotation.model_fields)
