"""The *head* of a message, its start line and headers, in one form for HTTP/1 and HTTP/2.

The parsers in `http1/` and `http2/` split the headers into two groups:

- Pass-through headers are forwarded unchanged. They stay in `Head.lines` as one block of HTTP/1 text, so that from
  HTTP/1 to HTTP/1 they are written out with a single copy.
- *Held* headers are those that the proxy drops or writes anew: hop-by-hop headers, framing, `Host`, the forwarding
  headers and `Nearload-*`. They go to `Head.held`, and are forwarded only if some code adds them again.
"""

import re
from functools import lru_cache
from http import HTTPStatus

from node.dataplane.builtin.faults import Fault, FaultError
from node.peer.relay_headers import PREFIX

# The values of `Head.length` for a body whose size is not known in advance.
STREAMED = -1  # it ends with a last chunk or with END_STREAM, and may have trailers
UNTIL_CLOSE = -2  # it ends when the connection closes

IDEMPOTENT = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE", b"QUERY"})  # RFC 9110, 9.2.2
TOKEN_CHARACTER = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]"  # RFC 9110, 5.6.2
TARGET_CHARACTER = rb"[!-~\x80-\xff]"  # wider than a URI allows, because real clients send such bytes
MAX_LENGTH_DIGITS = 18  # so that a Content-Length fits the next hop's 64-bit integer
OWN_PREFIX = PREFIX.lower()  # of the headers that sites send each other, which are always held

# The hop-by-hop headers (RFC 9110, 7.6.1) and Content-Length.
HELD_IN_RESPONSES = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authorization te transfer-encoding upgrade "
    b"http2-settings content-length".split()
)
# CGI and WSGI read "_" as "-", so a client could forge X-Forwarded-* with those spellings if they passed through.
HELD_IN_REQUESTS = HELD_IN_RESPONSES | frozenset(
    b"host expect via forwarded x-forwarded-for x-forwarded-proto x-forwarded-host "
    b"x_forwarded_for x_forwarded_proto x_forwarded_host x-forwarded_for x-forwarded_proto x-forwarded_host "
    b"x_forwarded-for x_forwarded-proto x_forwarded-host".split()
)
INVALID_HOST = b"\n"  # stands for a repeated or malformed Host; no real value contains a line feed
# A host and an optional port (RFC 9110, 7.2). Bytes above ASCII are allowed because some clients send a name in UTF-8.
AUTHORITY = re.compile(rb"(?:\[[0-9A-Za-z:.%_~-]+\]|[0-9A-Za-z._~!$&'()*+,;=%\x80-\xff-]*)(?::[0-9]*)?")
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}


class Head:
    """What requests and responses have in common. The parsers set the attributes one by one, which is fastest."""

    __slots__ = ("held", "keep_alive", "length", "lines")

    lines: bytes
    """The pass-through headers, each as `Name: value` and CRLF."""
    held: dict[bytes, bytes]
    """The values of the held headers, by lower-case name."""
    length: int
    """The size of the body in bytes, or STREAMED, or UNTIL_CLOSE."""
    keep_alive: bool
    """Whether the sender allows its connection to be reused. Only HTTP/1 uses this."""

    def take(self, name: bytes) -> bytes | None:
        """Remove a pass-through header, and return its last value."""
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
    """The HTTP version as a `Via` header spells it: 1.0, 1.1 or 2."""
    upgrade: bytes
    """The protocols in the client's `Upgrade` header, less those that are unsafe to tunnel. Usually empty."""


class ResponseHead(Head):
    __slots__ = ("status", "status_line")

    status: int
    status_line: bytes
    """The line to send to an HTTP/1 client, with the backend's own reason phrase."""


def make_request(method: bytes, target: bytes, host: bytes | None, lines: bytes, length: int = 0) -> RequestHead:
    """Build an HTTP/1.1 request head that has no held headers."""
    head = RequestHead()
    head.method, head.target, head.host, head.lines, head.length = method, target, host, lines, length
    head.held, head.version, head.upgrade, head.keep_alive = {}, b"1.1", b"", False
    return head


def make_response(status: int, lines: bytes = b"", length: int = 0) -> ResponseHead:
    """Build a response head. A final response of known length gets a `Content-Length`."""
    response = ResponseHead()
    response.status, response.lines, response.length, response.keep_alive = status, lines, length, False
    response.status_line = b"HTTP/1.1 %d %b\r\n" % (status, _PHRASES.get(status, b""))
    response.held = {b"content-length": b"%d" % length} if length >= 0 and status >= 200 else {}
    return response


def hold(held: dict[bytes, bytes], name: bytes, value: bytes) -> None:
    """Add a header to `held`. Repeats are joined with commas (RFC 9110, 5.3), but a second Host is invalid."""
    if name not in held:
        held[name] = value.strip()
    elif name == b"host":
        held[name] = INVALID_HOST
    else:
        held[name] += b", " + value.strip()


def content_length(value: bytes, fault: Fault) -> int:
    """Parse a `Content-Length`, which must be digits alone. Raises FaultError with `fault`."""
    if not value.isdigit() or len(value) > MAX_LENGTH_DIGITS:
        raise FaultError(fault)
    return int(value)


def without_repeats(length: bytes) -> bytes:
    """Reduce a `Content-Length` such as "5, 5" to "5" (RFC 9110, 8.6). Differing values stay, and fail to parse."""
    return b", ".join(dict.fromkeys(each.strip(b" \t") for each in length.split(b",")))


@lru_cache(maxsize=64)
def _line_of(name: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"^%b:([^\r]*)\r\n" % re.escape(name), re.IGNORECASE | re.MULTILINE)
