"""A small TOML writer for generated configs. The standard library can only read TOML."""

import json
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any


def to_toml(table: Mapping[str, Any], _parents: tuple[str, ...] = ()) -> str:
    """Render `table` as TOML. A nested mapping becomes a `[section]`, and a key whose value is None is left out."""
    plain = {key: value for key, value in table.items() if not isinstance(value, Mapping)}
    text = "".join(f"{pair}\n" for pair in _pairs(plain))
    for key, value in table.items():
        if isinstance(value, Mapping):
            names = (*_parents, _key(key))
            text += f"\n[{'.'.join(names)}]\n{to_toml(value, names)}"
    return text


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in table.items() if value is not None]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, str | PurePath):
        # JSON's string escapes are valid TOML, but TOML also needs DEL to be escaped.
        return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, int | float):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "{" + ", ".join(_pairs(value)) + "}"
    return "[" + ", ".join(map(_value, value)) + "]"
