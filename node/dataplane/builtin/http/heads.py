"""The head of a message, whatever version carried it.

Fields that pass unchanged are kept as HTTP/1 lines, so that from HTTP/1 to HTTP/1 they are never taken apart again.
"""

import re
from functools import lru_cache
from http import HTTPStatus

from node.dataplane.builtin.faults import Fault, FaultError
from node.peer.relay_headers import PREFIX

# A body's `length`, when it is not a number of bytes.
STREAMED = -1  # its end is marked, and trailers may follow
UNTIL_CLOSE = -2

IDEMPOTENT = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE", b"QUERY"})
TOKEN_CHARACTER = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]"
TARGET_CHARACTER = rb"[!-~\x80-\xff]"
MAX_LENGTH_DIGITS = 18
OWN_PREFIX = PREFIX.lower()

# The fields that never pass as they are. Those that start with OWN_PREFIX are held too.
HELD_IN_RESPONSES = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authorization te transfer-encoding upgrade "
    b"http2-settings content-length".split()
)
# CGI and WSGI read "_" as "-", so those spellings would forge the fields that name the client.
HELD_IN_REQUESTS = HELD_IN_RESPONSES | frozenset(
    b"host expect via forwarded x-forwarded-for x-forwarded-proto x-forwarded-host "
    b"x_forwarded_for x_forwarded_proto x_forwarded_host x-forwarded_for x-forwarded_proto x-forwarded_host "
    b"x_forwarded-for x_forwarded-proto x_forwarded-host".split()
)
INVALID_HOST = b"\n"  # no field holds a line feed, so this can mark a Host that is repeated or malformed
# RFC 3986's host and port. Some clients send a name in UTF-8.
AUTHORITY = re.compile(rb"(?:\[[0-9A-Za-z:.%_~-]+\]|[0-9A-Za-z._~!$&'()*+,;=%\x80-\xff-]*)(?::[0-9]*)?")
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}


class Head:
    __slots__ = ("held", "keep_alive", "length", "lines")

    lines: bytes
    """The fields that pass, each as `Name: value` and CRLF."""
    held: dict[bytes, bytes]
    """The other fields by lower-case name, repeats joined with commas."""
    length: int
    """Of the body: a number of bytes, STREAMED or UNTIL_CLOSE."""
    keep_alive: bool
    """Set and read by HTTP/1 only: the sender lets its connection be used again."""

    def take(self, name: bytes) -> bytes | None:
        """Remove a field from those that pass, and return its last value."""
        pattern = _line_of(name)
        values: list[bytes] = pattern.findall(self.lines)
        if not values:
            return None
        self.lines = pattern.sub(b"", self.lines)
        return values[-1].strip()


class RequestHead(Head):
    __slots__ = ("host", "method", "target", "upgrade", "version")

    method: bytes
    target: bytes
    host: bytes | None
    version: bytes
    """As `Via` spells it."""
    upgrade: bytes
    """The protocols that the client offers to switch to, of those that may be tunnelled."""


class ResponseHead(Head):
    __slots__ = ("status", "status_line")

    status: int
    status_line: bytes
    """For HTTP/1, with the reason phrase that the backend chose."""


def make_request(method: bytes, target: bytes, host: bytes | None, lines: bytes, length: int = 0) -> RequestHead:
    head = RequestHead()
    head.method, head.target, head.host, head.lines, head.length = method, target, host, lines, length
    head.held, head.version, head.upgrade, head.keep_alive = {}, b"1.1", b"", False
    return head


def make_response(status: int, lines: bytes = b"", length: int = 0) -> ResponseHead:
    response = ResponseHead()
    response.status, response.lines, response.length, response.keep_alive = status, lines, length, False
    response.status_line = b"HTTP/1.1 %d %b\r\n" % (status, _PHRASES.get(status, b""))
    response.held = {b"content-length": b"%d" % length} if length >= 0 and status >= 200 else {}
    return response


def hold(held: dict[bytes, bytes], name: bytes, value: bytes) -> None:
    if name not in held:
        held[name] = value.strip()
    elif name == b"host":
        held[name] = INVALID_HOST
    else:
        held[name] += b", " + value.strip()


def content_length(value: bytes, fault: Fault) -> int:
    if not value.isdigit() or len(value) > MAX_LENGTH_DIGITS:
        raise FaultError(fault)
    return int(value)


def without_repeats(length: bytes) -> bytes:
    """An answer may state the same length several times (RFC 9110, 8.6)."""
    return b", ".join(dict.fromkeys(each.strip(b" \t") for each in length.split(b",")))


@lru_cache(maxsize=64)
def _line_of(name: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"^%b:([^\r]*)\r\n" % re.escape(name), re.IGNORECASE | re.MULTILINE)
