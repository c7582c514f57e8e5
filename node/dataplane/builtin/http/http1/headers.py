"""Sorting the field lines of HTTP/1 into those that pass and those that are held.

Most lines come again and again, so each is judged once and then remembered. llhttp judges any that is not plainly
valid. It is shown only field lines, under a stand-in first line, because it refuses methods and target bytes that
backends accept, cannot stop between pipelined messages, and does not know of answers to HEAD. What lines mean together
is for `heads.py` to check.
"""

import re

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.heads import AUTHORITY, INVALID_HOST, OWN_PREFIX, Head, hold
from node.dataplane.builtin.http.logins import AUTHORIZATION, CREDENTIALS

MAX_CACHED_LINES = 1024
MAX_CACHED_LINE_BYTES = 256
_PLAIN_LINE = re.compile(rb"[0-9A-Za-z-]+:[ -~]*")
_DUMMY_REQUEST_LINE = b"GET / HTTP/1.1"

ClassifiedLine = tuple[bytes, bytes]
"""A held field's lower-case name and its value, or no name and the whole line of a field that passes."""


class HeaderReader:
    """One serves all connections."""

    def __init__(self, held_names: frozenset[bytes]) -> None:
        self._held_names = held_names
        self._cache: dict[bytes, ClassifiedLine] = {}

    def read(self, head: Head, lines: list[bytes], fault: Fault) -> dict[bytes, bytes]:
        """Fill in the head from lines that were split at CRLF, and return the held fields. Raises `fault`."""
        held: dict[bytes, bytes] = {}
        passing = []
        cache = self._cache
        validated = False
        for line in lines:
            if line in cache:
                name, text = cache[line]
            else:
                if not (validated or _PLAIN_LINE.fullmatch(line)):
                    validated = self._validate(lines, fault)
                name, text = self._classify(line)
            if not name:
                passing.append(text)
            elif name in held:
                hold(held, name, text)
            else:
                held[name] = text
        head.lines, head.held = b"".join(passing), held
        return held

    def _validate(self, lines: list[bytes], fault: Fault) -> bool:
        try:
            # A parser carries state from one head to the next, so each gets its own.
            HttpRequestParser(None).feed_data(b"\r\n".join((_DUMMY_REQUEST_LINE, *lines, b"\r\n")))
        except HttpParserUpgrade:
            pass
        except HttpParserError:
            raise FaultError(fault) from None
        return True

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
