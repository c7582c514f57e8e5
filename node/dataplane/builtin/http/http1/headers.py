"""Validates HTTP/1 header lines, and splits them into pass-through and held headers (see `http/heads.py`).

Most lines recur from one message to the next, so each result is cached. A new line that is not plainly valid is checked
by llhttp, through httptools. llhttp sees only the header lines, under a dummy request line, because as a full parser it
refuses methods and target bytes that backends accept, cannot stop between pipelined messages, and cannot be told that a
response is to HEAD. The rules that involve several headers, such as framing, are in `http1/heads.py`.
"""

import re

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection_auth import AUTHORIZATION, CREDENTIALS
from node.dataplane.builtin.http.heads import AUTHORITY, INVALID_HOST, OWN_PREFIX, Head, hold

MAX_CACHED_LINES = 1024
MAX_CACHED_LINE_BYTES = 256
_PLAIN_LINE = re.compile(rb"[0-9A-Za-z-]+:[ -~]*")
_DUMMY_REQUEST_LINE = b"GET / HTTP/1.1"

ClassifiedLine = tuple[bytes, bytes]
"""For a held header, its lower-case name and its value. For a pass-through header, b"" and the line to forward."""


def _validate(lines: list[bytes], fault: Fault) -> None:
    try:
        # A parser carries state from one head to the next, so each head gets a new one.
        HttpRequestParser(None).feed_data(b"\r\n".join((_DUMMY_REQUEST_LINE, *lines, b"\r\n")))
    except HttpParserUpgrade:
        pass  # raised after a valid head that asks for an upgrade
    except HttpParserError:
        raise FaultError(fault) from None


class HeaderReader:
    """Reads the headers of requests or of responses. All connections share one of each kind, and so its cache."""

    def __init__(self, held_names: frozenset[bytes]) -> None:
        self._held_names = held_names
        self._cache: dict[bytes, ClassifiedLine] = {}

    def read(self, head: Head, lines: list[bytes], fault: Fault) -> dict[bytes, bytes]:
        """Set `head.lines` and `head.held` from lines without their CRLF, and return the latter.

        Raises FaultError with `fault` if a line is malformed.
        """
        held: dict[bytes, bytes] = {}
        passing = []
        cache = self._cache
        validated = False
        for line in lines:
            if line in cache:
                name, text = cache[line]
            else:
                if not (validated or _PLAIN_LINE.fullmatch(line)):
                    _validate(lines, fault)
                    validated = True
                name, text = self._classify(line)
            if not name:
                passing.append(text)
            elif name in held:
                hold(held, name, text)
            else:
                held[name] = text
        head.lines, head.held = b"".join(passing), held
        return held

    def _classify(self, line: bytes) -> ClassifiedLine:
        name, _, value = line.partition(b":")
        key, value = name.lower(), value.strip()
        if key in self._held_names:
            result = key, INVALID_HOST if key == b"host" and not AUTHORITY.fullmatch(value) else value
        elif key.startswith(OWN_PREFIX) or (key == AUTHORIZATION and CREDENTIALS.match(value)):
            result = key, value
        else:
            result = b"", b"".join((name, b": ", value, b"\r\n"))
        if len(line) <= MAX_CACHED_LINE_BYTES:
            if len(self._cache) >= MAX_CACHED_LINES:
                self._cache.clear()
            self._cache[line] = result
        return result
