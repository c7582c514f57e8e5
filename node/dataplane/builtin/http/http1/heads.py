"""Reading and writing the heads of HTTP/1."""

import re
from functools import lru_cache

from node.dataplane.builtin.faults import Fault, FaultError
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
from node.dataplane.builtin.http.logins import AUTHORIZATION

END_OF_HEAD = b"\r\n\r\n"

_REQUEST_LINE = re.compile(rb"(%b{1,64}) (%b+) HTTP/(\d\.\d)" % (TOKEN_CHARACTER, TARGET_CHARACTER))
_REQUEST_START = re.compile(rb"\r\Z|%b{1,64}(?: |\Z)" % TOKEN_CHARACTER)
_STATUS_LINE = re.compile(rb"HTTP/1\.(\d) ([1-9]\d\d)(?: ([\t -~\x80-\xff]{0,1024}))?")
_ABSOLUTE_TARGET = re.compile(rb"https?://([^/?#@]+)([/?].*)?", re.IGNORECASE)
_PROTOCOL = re.compile(rb"%b+(?:/%b+)?" % (TOKEN_CHARACTER, TOKEN_CHARACTER))
# After these the client would go on sending HTTP, unseen: with any path, and any field that names a client.
_STILL_HTTP = re.compile(rb"(?:h[23]c?|http|tls)(?:[/-].*)?", re.IGNORECASE)
_CHUNKED = b"Transfer-Encoding: chunked\r\n"
# Looking up a member of an Enum takes as long as a call, and every message passes these along.
_MALFORMED, _BAD_RESPONSE = Fault.MALFORMED, Fault.BAD_ANSWER


_read_request_headers = HeaderReader(HELD_IN_REQUESTS).read
_read_response_headers = HeaderReader(HELD_IN_RESPONSES).read


def parse_request(data: bytes, max_target_bytes: int) -> RequestHead:
    """`data` is what came before the first END_OF_HEAD. Raises FaultError."""
    lines = data.split(b"\r\n")
    line = _REQUEST_LINE.fullmatch(lines.pop(0))
    if line is None:
        raise FaultError(Fault.MALFORMED)
    head = RequestHead()
    head.method, head.target, head.version = method, target, version = line.groups()
    head.keep_alive = is_http11 = version == b"1.1"
    if not is_http11 and version != b"1.0":
        if not version.startswith(b"1."):
            raise FaultError(Fault.BAD_VERSION)
        head.version = b"1.1"  # RFC 9110, 2.5
        head.keep_alive = is_http11 = True
    if len(target) > max_target_bytes:
        raise FaultError(Fault.TARGET_TOO_LONG)
    held = _read_request_headers(head, lines, _MALFORMED)
    head.host = host = held.get(b"host")
    if host == INVALID_HOST or (host is None and is_http11):
        raise FaultError(Fault.BAD_HOST)
    if target[0] != 0x2F or method == b"CONNECT":
        _read_unusual_target(head)
    head.length = _request_length(held, is_http11) if b"content-length" in held or b"transfer-encoding" in held else 0
    head.upgrade = b""
    if not is_http11:
        held.pop(b"expect", None)
    if AUTHORIZATION in held:
        head.lines += b"Authorization: %b\r\n" % held[AUTHORIZATION]
    if b"connection" in held and b"upgrade" in _apply_connection(head, is_http11) and is_http11:
        offered = _protocols(held.get(b"upgrade", b""))
        head.upgrade = b", ".join(
            each for each in offered if _PROTOCOL.fullmatch(each) and not _STILL_HTTP.fullmatch(each)
        )
    return head


def _protocols(value: bytes) -> list[bytes]:
    return [each.strip() for each in value.split(b",")]


def switches_as_offered(response: ResponseHead, head: RequestHead) -> bool:
    chosen = _protocols(response.held.get(b"upgrade", b"").lower())
    return bool(head.upgrade) and set(chosen) <= set(_protocols(head.upgrade.lower()))


def _read_unusual_target(head: RequestHead) -> None:
    if head.method == b"CONNECT":
        raise FaultError(Fault.CONNECT)
    if absolute := _ABSOLUTE_TARGET.fullmatch(head.target):
        # RFC 9112, 3.2.2: the authority replaces Host. It never decides what is dialled.
        head.host, path = absolute[1], absolute[2] or b""
        head.target = path if path.startswith(b"/") else b"/" + path
        if not AUTHORITY.fullmatch(absolute[1]):
            raise FaultError(Fault.BAD_HOST)
    elif (head.method, head.target) != (b"OPTIONS", b"*"):
        raise FaultError(Fault.MALFORMED)


def _request_length(held: dict[bytes, bytes], is_http11: bool) -> int:
    coding = held.get(b"transfer-encoding")
    if coding is None:
        return content_length(held[b"content-length"], Fault.BAD_LENGTH)
    if b"content-length" in held or not is_http11:
        raise FaultError(Fault.BAD_LENGTH)
    if coding.lower() != b"chunked":
        raise FaultError(Fault.UNKNOWN_CODING if coding.lower().endswith(b"chunked") else Fault.BAD_LENGTH)
    return STREAMED


def _apply_connection(head: Head, is_http11: bool) -> list[bytes]:
    """Set `keep_alive` by the Connection field, drop the fields that it names, and return its options."""
    value = head.held[b"connection"].lower()
    if value == b"keep-alive":
        head.keep_alive = True
        return []
    options = [option.strip() for option in value.split(b",")]
    named = set(options)
    head.lines = b"".join(line for line in head.lines.splitlines(True) if line[: line.index(b":")].lower() not in named)
    head.keep_alive = b"close" not in named and (is_http11 or b"keep-alive" in named)
    return options


def parse_response(data: bytes, method: bytes) -> ResponseHead:
    """`data` is what came before the first END_OF_HEAD. Raises FaultError."""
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
    if status < 200 or status == 204:
        held.pop(b"content-length", None)
        response.length = 0
    elif status == 304 or method == b"HEAD":
        response.length = 0
    return response


@lru_cache(maxsize=256)
def _read_status_line(line: bytes) -> tuple[bool, int, bytes]:
    """Whether it is HTTP/1.1, the status, and the line to send on. A backend has only a handful of these."""
    match = _STATUS_LINE.fullmatch(line)
    if match is None:
        raise FaultError(Fault.BAD_ANSWER)
    return match[1] != b"0", int(match[2]), b"HTTP/1.1 %b %b\r\n" % (match[2], match[3] or b"")


def parse_trailers(block: bytes) -> bytes:
    """The lines that pass, of what came before the first END_OF_HEAD. Raises FaultError."""
    trailers = Head()
    _read_request_headers(trailers, block.split(b"\r\n"), Fault.BAD_CHUNK)
    return trailers.lines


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


def check_unfinished_response(start: bytes, max_head_bytes: int) -> None:
    if not b"HTTP/1.".startswith(start[:7]):
        raise FaultError(Fault.BAD_ANSWER)
    if len(start) >= max_head_bytes:
        raise FaultError(Fault.ANSWER_TOO_LARGE)


def format_request(head: RequestHead, headers: bytes, body: bytes = b"") -> bytes:
    if head.length == STREAMED:
        framing = _CHUNKED
    else:
        framing = b"Content-Length: %d\r\n" % head.length if b"content-length" in head.held else b""
    if head.upgrade:
        framing += upgrade_headers(head.upgrade)
    host = head.host or b""
    return b"".join(
        (
            head.method,
            b" ",
            head.target,
            b" HTTP/1.1\r\nHost: ",
            host,
            b"\r\n",
            head.lines,
            framing,
            headers,
            b"\r\n",
            body,
        )
    )


def format_response(response: ResponseHead, chunked: bool, headers: bytes, body: bytes = b"") -> bytes:
    length = response.held.get(b"content-length")
    if length is None:
        return b"".join((response.status_line, response.lines, _CHUNKED if chunked else b"", headers, b"\r\n", body))
    return b"".join(
        (response.status_line, response.lines, b"Content-Length: ", length, b"\r\n", headers, b"\r\n", body)
    )


def upgrade_headers(protocol: bytes) -> bytes:
    return b"Connection: Upgrade\r\nUpgrade: %b\r\n" % protocol


_EMPTY_LINE = re.compile(rb"\n\r?\n")
_LINE_END = re.compile(rb"\r?\n")
_FOLD = re.compile(rb"\r?\n[ \t]+")


def normalise_head(data: bytes, max_bytes: int) -> tuple[bytes, bytes] | None:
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
