"""The head of a message, parsed into the fields that pass unchanged and those that a proxy must handle.

llhttp judges the fields. It is shown one head at a time, under a stand-in first line, because it refuses methods and
target bytes that backends accept, cannot stop between pipelined messages, and does not know of answers to HEAD.
"""

import re
from functools import lru_cache

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from node.dataplane.builtin.faults import Fault, FaultError
from node.peer.relay_fields import PREFIX

END_OF_HEAD = b"\r\n\r\n"
CHUNKED = -1
UNTIL_CLOSE = -2
IDEMPOTENT = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE", b"QUERY"})

_STAND_IN = b"GET / HTTP/1.1\r\n"
_METHOD = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]"
_REQUEST_LINE = re.compile(rb"(%b{1,64}) ([!-~\x80-\xff]+) HTTP/(\d\.\d)\r\n" % _METHOD)
_REQUEST_START = re.compile(rb"\r\Z|%b{1,64}(?: |\Z)" % _METHOD)
_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ([1-9]\d\d)(?: ([\t -~\x80-\xff]{0,1024}))?")
_ABSOLUTE_TARGET = re.compile(rb"https?://([^/?#@]+)([/?].*)?", re.IGNORECASE)
_OURS = PREFIX.lower()
_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authorization te transfer-encoding upgrade "
    b"http2-settings content-length".split()
)
# CGI and WSGI read "_" as "-", so those spellings would forge the fields that name the client.
_OF_REQUESTS = _HOP_BY_HOP | frozenset(
    b"host expect via forwarded x-forwarded-for x-forwarded-proto x-forwarded-host "
    b"x_forwarded_for x_forwarded_proto x_forwarded_host x-forwarded_for x-forwarded_proto x-forwarded_host "
    b"x_forwarded-for x_forwarded-proto x_forwarded-host".split()
)


class Fields:
    """`lines` pass as they are. `held` has the others by lower-case name, repeats joined with commas."""

    __slots__ = ("held", "lines")
    HELD = _OF_REQUESTS

    def parse(self, block: bytes) -> None:
        """Read field lines and the empty line that ends them. Raises HttpParserError."""
        self.lines: list[bytes] = []
        self.held: dict[bytes, bytes] = {}
        try:  # noqa: SIM105 (a context manager costs as much as the parsing)
            HttpRequestParser(self).feed_data(_STAND_IN + block)
        except HttpParserUpgrade:
            pass

    def on_header(self, name: bytes, value: bytes) -> None:
        key = name.lower()
        if key not in self.HELD and key[:9] != _OURS:
            self.lines.append(b"".join((name, b": ", value, b"\r\n")))
        elif key not in self.held:
            self.held[key] = value.strip()
        elif key == b"host":
            self.held[key] = b"\n"  # no field holds a line feed, so this marks the repeat
        else:
            self.held[key] += b", " + value.strip()

    def take(self, key: bytes) -> bytes | None:
        """Remove a field from those that pass, and return its last value."""
        prefix = key + b":"
        found = [line for line in self.lines if line[: len(prefix)].lower() == prefix]
        if not found:
            return None
        self.lines = [line for line in self.lines if line[: len(prefix)].lower() != prefix]
        return found[-1][len(prefix) :].strip()

    def connection_options(self, value: bytes) -> frozenset[bytes]:
        """The options of a Connection field. The fields that it names are dropped."""
        options = frozenset(option.strip() for option in value.lower().split(b","))
        self.lines = [line for line in self.lines if line[: line.index(b":")].lower() not in options]
        return options


class RequestHead(Fields):
    __slots__ = ("host", "keep_alive", "length", "method", "modern", "target", "websocket")

    def __init__(self, head: bytes, max_target_bytes: int) -> None:
        line = _REQUEST_LINE.match(head)
        if line is None:
            raise FaultError(Fault.MALFORMED)
        self.method: bytes
        self.target: bytes
        self.method, self.target, version = line.groups()
        self.modern: bool = version == b"1.1"
        if not self.modern and version != b"1.0":
            raise FaultError(Fault.BAD_VERSION)
        if len(self.target) > max_target_bytes:
            raise FaultError(Fault.TARGET_TOO_LONG)
        try:
            self.parse(head[line.end() :])
        except HttpParserError:
            raise FaultError(Fault.MALFORMED) from None
        held = self.held
        self.host = held.get(b"host")
        if self.host == b"\n" or (self.host is None and self.modern):
            raise FaultError(Fault.BAD_HOST)
        if self.target[0] != 0x2F or self.method == b"CONNECT":
            self._read_unusual_target()
        self.length = self._body_length() if b"content-length" in held or b"transfer-encoding" in held else 0
        self.keep_alive = self.modern
        self.websocket = False
        connection = held.get(b"connection")
        if connection is None:
            return
        if connection.lower() == b"keep-alive":
            self.keep_alive = True
            return
        options = self.connection_options(connection)
        self.keep_alive = b"close" not in options and (self.modern or b"keep-alive" in options)
        if b"upgrade" in options and self.modern and self.method == b"GET" and not self.length:
            self.websocket = held.get(b"upgrade", b"").lower() == b"websocket"

    def _read_unusual_target(self) -> None:
        if self.method == b"CONNECT":
            raise FaultError(Fault.CONNECT)
        if absolute := _ABSOLUTE_TARGET.fullmatch(self.target):
            # RFC 9112, 3.2.2: the authority replaces Host. It never decides what is dialled.
            self.host, path = absolute[1], absolute[2] or b""
            self.target = path if path.startswith(b"/") else b"/" + path
        elif (self.method, self.target) != (b"OPTIONS", b"*"):
            raise FaultError(Fault.MALFORMED)

    def _body_length(self) -> int:
        coding = self.held.get(b"transfer-encoding")
        if coding is None:
            return _content_length(self.held[b"content-length"], Fault.BAD_LENGTH)
        if b"content-length" in self.held or not self.modern:
            raise FaultError(Fault.BAD_LENGTH)
        if coding.lower() != b"chunked":
            raise FaultError(Fault.UNKNOWN_CODING if coding.lower().endswith(b"chunked") else Fault.BAD_LENGTH)
        return CHUNKED

    @property
    def expects_continue(self) -> bool:
        return self.modern and self.held.get(b"expect", b"").lower() == b"100-continue"


class AnswerHead(Fields):
    __slots__ = ("keep_alive", "length", "status", "status_line")
    HELD = _HOP_BY_HOP

    def __init__(self, head: bytes, method: bytes) -> None:
        line, _, block = head.partition(b"\r\n")
        modern, status, self.status_line = _read_status_line(line)
        self.status = status
        try:
            self.parse(block)
        except HttpParserError:
            raise FaultError(Fault.BAD_ANSWER) from None
        held = self.held
        connection = held.get(b"connection")
        if connection is None:
            self.keep_alive = modern
        elif connection.lower() == b"keep-alive":
            self.keep_alive = True
        else:
            options = self.connection_options(connection)
            self.keep_alive = b"close" not in options and (modern or b"keep-alive" in options)

        if status < 200 or status == 204:
            held.pop(b"content-length", None)
            self.length = 0
        elif status == 304 or method == b"HEAD":
            self.length = 0
        elif b"transfer-encoding" in held:
            if held[b"transfer-encoding"].lower() != b"chunked" or b"content-length" in held:
                raise FaultError(Fault.BAD_ANSWER)
            self.length = CHUNKED
        elif b"content-length" in held:
            self.length = _content_length(held[b"content-length"], Fault.BAD_ANSWER)
        else:
            self.length = UNTIL_CLOSE


@lru_cache(maxsize=256)
def _read_status_line(line: bytes) -> tuple[bool, int, bytes]:
    """Whether it is HTTP/1.1, the status, and the line to send on. A backend has only a handful of these."""
    match = _STATUS_LINE.fullmatch(line)
    if match is None:
        raise FaultError(Fault.BAD_ANSWER)
    return match[1] == b"1", int(match[2]), b"HTTP/1.1 %b %b\r\n" % (match[2], match[3] or b"")


def _content_length(value: bytes, fault: Fault) -> int:
    if not value.isdigit() or len(value) > 18:
        raise FaultError(fault)
    return int(value)


def check_unfinished_request(start: bytes, max_target_bytes: int, max_head_bytes: int) -> None:
    """Refuse at once the start of a head that can no longer end well."""
    if not _REQUEST_START.match(start) or b"\n\n" in start:
        raise FaultError(Fault.MALFORMED)
    if len(start) > max_target_bytes:
        target = start.partition(b"\r")[0].split(b" ", 2)[1:2]
        if target and len(target[0]) > max_target_bytes:
            raise FaultError(Fault.TARGET_TOO_LONG)
    if len(start) >= max_head_bytes:
        raise FaultError(Fault.HEAD_TOO_LARGE)


def check_unfinished_answer(start: bytes, max_head_bytes: int) -> None:
    if not b"HTTP/1.".startswith(start[:7]) or b"\n\n" in start:
        raise FaultError(Fault.BAD_ANSWER)
    if len(start) >= max_head_bytes:
        raise FaultError(Fault.ANSWER_TOO_LARGE)
