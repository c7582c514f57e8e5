"""Parses and formats the heads of HTTP/1 messages: the start line and headers (RFC 9112), without I/O.

Requests are parsed strictly. A proxy in front of us may have read a malformed request differently, which is how
requests are smuggled (RFC 9112, 11.2). A response that fails the strict parse gets a second chance through
`normalise_head`, because browsers accept such responses and so some backends send them. Both parsers raise FaultError.
"""

import re
from functools import lru_cache

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection_auth import AUTHORIZATION
from node.dataplane.builtin.http.heads import (
    AUTHORITY,
    HELD_IN_REQUESTS,
    HELD_IN_RESPONSES,
    INVALID_HOST,
    STREAMED,
    TARGET_CHARACTER,
    TOKEN_CHARACTER,
    UNTIL_CLOSE,
    Head,
    RequestHead,
    ResponseHead,
    content_length,
    without_repeats,
)
from node.dataplane.builtin.http.http1.headers import HeaderReader

END_OF_HEAD = b"\r\n\r\n"

_REQUEST_LINE = re.compile(rb"(%b{1,64}) (%b+) HTTP/(\d\.\d)" % (TOKEN_CHARACTER, TARGET_CHARACTER))
_REQUEST_START = re.compile(rb"\r\Z|%b{1,64}(?: |\Z)" % TOKEN_CHARACTER)  # a method so far, or half of an empty line
_STATUS_LINE = re.compile(rb"HTTP/1\.(\d) ([1-9]\d\d)(?: ([\t -~\x80-\xff]{0,1024}))?")
_ABSOLUTE_TARGET = re.compile(rb"https?://([^/?#@]+)([/?].*)?", re.IGNORECASE)
_PROTOCOL = re.compile(rb"%b+(?:/%b+)?" % (TOKEN_CHARACTER, TOKEN_CHARACTER))
# Upgrades that are never tunnelled. The client could send more HTTP through them, past our routes and with forged
# forwarding headers ("h2c smuggling").
_STILL_HTTP = re.compile(rb"(?:h[23]c?|http|tls)(?:[/-].*)?", re.IGNORECASE)
_CHUNKED = b"Transfer-Encoding: chunked\r\n"
_EMPTY_LINE = re.compile(rb"\n\r?\n")
_LINE_END = re.compile(rb"\r?\n")
_FOLD = re.compile(rb"\r?\n[ \t]+")  # a header's value that continues on the next line
_SLASH = ord("/")
# Every message passes these as arguments, and looking up an Enum member costs as much as a function call.
_MALFORMED = Fault.MALFORMED
_BAD_RESPONSE = Fault.BAD_ANSWER

_read_request_headers = HeaderReader(HELD_IN_REQUESTS).read
_read_response_headers = HeaderReader(HELD_IN_RESPONSES).read


def parse_request(data: bytes, max_target_bytes: int) -> RequestHead:
    """Parse a request head, given without its END_OF_HEAD."""
    lines = data.split(b"\r\n")
    line = _REQUEST_LINE.fullmatch(lines.pop(0))
    if line is None:
        raise FaultError(Fault.MALFORMED)
    head = RequestHead()
    head.method, head.target, head.version = line.groups()
    is_http11 = head.version == b"1.1"
    if not is_http11 and head.version != b"1.0":
        if not head.version.startswith(b"1."):
            raise FaultError(Fault.BAD_VERSION)
        head.version = b"1.1"  # a higher minor version is treated as the highest that we know (RFC 9110, 2.5)
        is_http11 = True
    head.keep_alive = is_http11
    if len(head.target) > max_target_bytes:
        raise FaultError(Fault.TARGET_TOO_LONG)
    held = _read_request_headers(head, lines, _MALFORMED)
    head.host = host = held.get(b"host")
    if host == INVALID_HOST or (host is None and is_http11):
        raise FaultError(Fault.BAD_HOST)  # RFC 9112, 3.2
    if head.target[0] != _SLASH or head.method == b"CONNECT":
        _read_unusual_target(head)
    head.length = _request_length(held, is_http11) if b"content-length" in held or b"transfer-encoding" in held else 0
    head.upgrade = b""
    if not is_http11:
        held.pop(b"expect", None)  # ignored in HTTP/1.0 (RFC 9110, 10.1.1)
    if AUTHORIZATION in held:  # held only to mark connection-based authentication, so it must still pass through
        head.lines += b"Authorization: %b\r\n" % held[AUTHORIZATION]
    if b"connection" in held and b"upgrade" in _apply_connection(head, is_http11) and is_http11:
        offered = filter(_PROTOCOL.fullmatch, _split_list(held.get(b"upgrade", b"")))
        head.upgrade = b", ".join(each for each in offered if not _STILL_HTTP.fullmatch(each))
    return head


def _split_list(value: bytes) -> list[bytes]:
    return [each.strip() for each in value.split(b",")]


def switches_as_offered(response: ResponseHead, head: RequestHead) -> bool:
    """Whether a 101 response names only protocols that the request offered (RFC 9110, 7.8)."""
    chosen = _split_list(response.held.get(b"upgrade", b"").lower())
    return bool(head.upgrade) and set(chosen) <= set(_split_list(head.upgrade.lower()))


def _read_unusual_target(head: RequestHead) -> None:
    """Handle a target that is not a path: rewrite an absolute URI, allow `OPTIONS *`, and refuse the rest."""
    if head.method == b"CONNECT":
        raise FaultError(Fault.CONNECT)
    if absolute := _ABSOLUTE_TARGET.fullmatch(head.target):
        # The authority replaces Host (RFC 9112, 3.2.2). It never decides where we connect to.
        head.host = absolute[1]
        path = absolute[2] or b""
        head.target = path if path.startswith(b"/") else b"/" + path
        if not AUTHORITY.fullmatch(absolute[1]):
            raise FaultError(Fault.BAD_HOST)
    elif (head.method, head.target) != (b"OPTIONS", b"*"):
        raise FaultError(Fault.MALFORMED)


def _request_length(held: dict[bytes, bytes], is_http11: bool) -> int:
    """The `Head.length` of a request with a framing header. Ambiguous framing is refused (RFC 9112, 6.1 and 6.3)."""
    coding = held.get(b"transfer-encoding")
    if coding is None:
        return content_length(held[b"content-length"], Fault.BAD_LENGTH)
    if b"content-length" in held or not is_http11:
        raise FaultError(Fault.BAD_LENGTH)
    if coding.lower() != b"chunked":
        raise FaultError(Fault.UNKNOWN_CODING if coding.lower().endswith(b"chunked") else Fault.BAD_LENGTH)
    return STREAMED


def _apply_connection(head: Head, is_http11: bool) -> list[bytes]:
    """Apply the Connection header (RFC 9110, 7.6.1): set `keep_alive` and drop what it names. Returns its options."""
    value = head.held[b"connection"].lower()
    if value == b"keep-alive":
        head.keep_alive = True
        return []
    options = _split_list(value)
    named = set(options)
    head.lines = b"".join(line for line in head.lines.splitlines(True) if line[: line.index(b":")].lower() not in named)
    head.keep_alive = b"close" not in named and (is_http11 or b"keep-alive" in named)
    return options


def parse_response(data: bytes, method: bytes) -> ResponseHead:
    """Parse the head of the response to a request with this method, given without its END_OF_HEAD."""
    lines = data.split(b"\r\n")
    response = ResponseHead()
    response.keep_alive, status, response.status_line = _read_status_line(lines.pop(0))
    response.status = status
    held = _read_response_headers(response, lines, _BAD_RESPONSE)
    connection = held.get(b"connection")
    if connection == b"keep-alive":
        response.keep_alive = True
    elif connection is not None:
        _apply_connection(response, response.keep_alive)
    if b"transfer-encoding" in held:
        if held[b"transfer-encoding"].lower() != b"chunked" or b"content-length" in held:
            raise FaultError(Fault.BAD_ANSWER)
        response.length = STREAMED
    elif b"content-length" in held:
        response.length = content_length(held[b"content-length"], _BAD_RESPONSE)
    else:
        response.length = UNTIL_CLOSE
    # These have no body, whatever their headers say (RFC 9112, 6.3). A 304 and a response to HEAD keep Content-Length.
    if status < 200 or status == 204:
        held.pop(b"content-length", None)
        response.length = 0
    elif status == 304 or method == b"HEAD":
        response.length = 0
    return response


@lru_cache(maxsize=256)
def _read_status_line(line: bytes) -> tuple[bool, int, bytes]:
    """Return whether the version is at least 1.1, the status, and the status line to forward."""
    match = _STATUS_LINE.fullmatch(line)
    if match is None:
        raise FaultError(Fault.BAD_ANSWER)
    return match[1] != b"0", int(match[2]), b"HTTP/1.1 %b %b\r\n" % (match[2], match[3] or b"")


def parse_trailers(block: bytes) -> bytes:
    """Validate a trailer section, given without its END_OF_HEAD, and return the lines that may pass through."""
    trailers = Head()
    _read_request_headers(trailers, block.split(b"\r\n"), Fault.BAD_CHUNK)
    return trailers.lines


def check_unfinished_request(start: bytes, max_target_bytes: int, max_head_bytes: int) -> None:
    """Raise FaultError if no further bytes could make a valid request head of `start`, so as not to wait for them."""
    if not _REQUEST_START.match(start) or b"\n\n" in start:
        raise FaultError(Fault.MALFORMED)
    if len(start) > max_target_bytes:
        target = start.partition(b"\r")[0].split(b" ", 2)[1:2]
        if target and len(target[0]) > max_target_bytes:
            raise FaultError(Fault.TARGET_TOO_LONG)
    if len(start) >= max_head_bytes:
        raise FaultError(Fault.HEAD_TOO_LARGE)


def check_unfinished_response(start: bytes, max_head_bytes: int) -> None:
    """Raise FaultError if no further bytes could make a valid response head of `start`."""
    if not b"HTTP/1.".startswith(start[:7]):
        raise FaultError(Fault.BAD_ANSWER)
    if len(start) >= max_head_bytes:
        raise FaultError(Fault.ANSWER_TOO_LARGE)


def format_request(head: RequestHead, headers: bytes, body: bytes = b"") -> bytes:
    """The request as HTTP/1.1, with the extra `headers` and the start of a body that is framed already."""
    if head.length == STREAMED:
        framing = _CHUNKED
    else:
        framing = b"Content-Length: %d\r\n" % head.length if b"content-length" in head.held else b""
    if head.upgrade:
        framing += upgrade_headers(head.upgrade)
    return b"".join((
        head.method, b" ", head.target, b" HTTP/1.1\r\nHost: ", head.host or b"", b"\r\n",
        head.lines, framing, headers, b"\r\n", body,
    ))  # fmt: skip


def format_response(response: ResponseHead, chunked: bool, headers: bytes, body: bytes = b"") -> bytes:
    """The response as HTTP/1.1, with the extra `headers` and the start of a body that is framed already."""
    length = response.held.get(b"content-length")
    if length is None:
        return b"".join((response.status_line, response.lines, _CHUNKED if chunked else b"", headers, b"\r\n", body))
    return b"".join(
        (response.status_line, response.lines, b"Content-Length: ", length, b"\r\n", headers, b"\r\n", body)
    )


def upgrade_headers(protocol: bytes) -> bytes:
    return b"Connection: Upgrade\r\nUpgrade: %b\r\n" % protocol


def normalise_head(data: bytes, max_bytes: int) -> tuple[bytes, bytes] | None:
    """Repair the response head at the start of `data`, for `parse_response` to parse again.

    Only deviations that have a single meaning are repaired: bare LFs (RFC 9112, 2.2), space before a colon (5.1),
    folded lines (5.2), and a repeated Content-Length. Returns the head without its END_OF_HEAD and the bytes after it,
    or None if the head does not end within `max_bytes`.
    """
    end = _EMPTY_LINE.search(data, 0, max_bytes)
    if end is None:
        return None
    first, *rest = _LINE_END.split(data[: end.start()].removesuffix(b"\r"), 1)
    lines = [first]
    lengths = []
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
