"""Answers that browsers read although they break the grammar. They are made regular, and then judged as any other.

Only what has one reading is mended. Requests get no such help: a proxy in front may have read them differently.
"""

import re

from node.dataplane.builtin.http.heads import without_repeats

_EMPTY_LINE = re.compile(rb"\n\r?\n")
_LINE_END = re.compile(rb"\r?\n")
_FOLD = re.compile(rb"\r?\n[ \t]+")


def regular_head(data: bytes, max_bytes: int) -> tuple[bytes, bytes] | None:
    """A head without its END_OF_HEAD, and what follows it. None if its end has not come."""
    end = _EMPTY_LINE.search(data, 0, max_bytes)
    if end is None:
        return None
    first, *rest = _LINE_END.split(data[: end.start()].removesuffix(b"\r"), 1)
    lines, lengths = [first], []
    for line in _LINE_END.split(_FOLD.sub(b" ", rest[0])) if rest else ():
        name, colon, value = line.partition(b":")
        name = name.rstrip(b" \t")
        if name.lower() == b"content-length":
            lengths.append(value)
        else:
            lines.append(name + colon + value if name else line)
    if lengths:
        lines.append(b"Content-Length: " + without_repeats(b",".join(lengths)))
    return b"\r\n".join(lines), data[end.end() :]
