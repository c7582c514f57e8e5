"""Values as words of HAProxy's configuration and of its runtime commands."""

import math
import os
import re
from pathlib import Path

from node.peer.relay_headers import encode_name

_PLAIN = re.compile(rb"[A-Za-z0-9_./:@+=-]+")


def word(text: str | bytes | Path) -> str:
    """One word of the configuration, whatever it holds."""
    data = os.fsencode(text)
    if _PLAIN.fullmatch(data):
        return data.decode()
    escaped = (chr(byte) if 32 <= byte < 127 and byte not in b'"\\$' else f"\\x{byte:02x}" for byte in data)
    return f'"{"".join(escaped)}"'


def name_in_format(name: str) -> str:
    """A site's or a cluster's name as a field value, where HAProxy expands percent signs."""
    return encode_name(name).decode().replace("%", "%%")


def duration(seconds: float) -> str:
    return f"{math.ceil(seconds * 1000)}ms"


def argument(path: Path) -> str:
    """One word of a runtime command. Paths with control characters have been refused before."""
    return re.sub(r"([\\; ])", r"\\\1", str(path))


def sample_argument(text: str) -> str:
    """One argument of a sample fetch or a converter. The whole expression must then go through `word`."""
    return '"' + re.sub(r'([\\"])', r"\\\1", text) + '"'
