"""Between HTTP/2's lists of fields and our heads.

HTTP/2 can carry any byte in a name or a value, and HTTP/1 cannot. Whatever would mean something else as a line of
HTTP/1 is refused here, so no field can smuggle a request. The h2 library's own checks are off: they are looser on
methods and paths, and end the whole connection for the fault of one stream.
"""

import re
from collections.abc import Iterable, Sequence

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import (
    AUTHORITY,
    HELD_IN_REQUESTS,
    HELD_IN_RESPONSES,
    OWN_PREFIX,
    STREAMED,
    TARGET_CHARACTER,
    TOKEN_CHARACTER,
    RequestHead,
    ResponseHead,
    content_length,
    hold,
    make_request,
    make_response,
    without_repeats,
)
from node.dataplane.builtin.http.http2.compression import HIDDEN_CONTENT_LENGTH, HeaderPair
from node.dataplane.builtin.http.logins import AUTHORIZATION, CREDENTIALS_LINE

HEADER_OVERHEAD_BYTES = 32  # what RFC 9113 adds to each field when it measures a list
_NAMES = re.compile(rb"[!#$%&'*+.^_`|~0-9a-z-]*")
_VALUES = re.compile(rb"[\t -~\x80-\xff]*")
_METHOD = re.compile(rb"%b{1,64}" % TOKEN_CHARACTER)
_PATH = re.compile(rb"/%b*" % TARGET_CHARACTER)
_STATUS = re.compile(rb"[1-9]\d\d")
_REQUEST_PSEUDO_HEADERS = frozenset({b":method", b":scheme", b":authority", b":path"})
_RESPONSE_PSEUDO_HEADERS = frozenset({b":status"})
_CONNECTION_SPECIFIC = frozenset({b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"})


def _classify(
    headers: Iterable[HeaderPair], pseudo_names: frozenset[bytes], held_names: frozenset[bytes], max_bytes: int
) -> tuple[dict[bytes, bytes], bytes, dict[bytes, bytes]]:
    """The pseudo-headers, the lines that pass and the held fields. Raises FaultError as for a request."""
    pseudo: dict[bytes, bytes] = {}
    held: dict[bytes, bytes] = {}
    names: list[bytes] = []
    values: list[bytes] = []
    pieces: list[bytes] = []
    cookies: list[bytes] = []
    for name, value in headers:
        values.append(value)
        if name in pseudo_names and name not in pseudo and not names:
            pseudo[name] = value
            continue
        if name is HIDDEN_CONTENT_LENGTH:
            name = b"content-length"
        names.append(name)
        if name in held_names or name.startswith(OWN_PREFIX):
            hold(held, name, value)
        elif name == b"cookie":
            cookies.append(value)
        else:
            pieces += (name, b": ", value, b"\r\n")
    all_names, all_values = b"".join(names), b"".join(values)
    if len(all_names) + len(all_values) + HEADER_OVERHEAD_BYTES * len(values) > max_bytes:
        raise FaultError(Fault.HEAD_TOO_LARGE)
    if not (all(names) and _NAMES.fullmatch(all_names) and _VALUES.fullmatch(all_values)):
        raise FaultError(Fault.MALFORMED)
    if cookies:
        pieces += (b"cookie: ", b"; ".join(cookies), b"\r\n")
    return pseudo, b"".join(pieces), held


def parse_request(headers: Iterable[HeaderPair], ended: bool, max_target_bytes: int, max_bytes: int) -> RequestHead:
    """`ended` says that no body follows. Raises FaultError."""
    pseudo, lines, held = _classify(headers, _REQUEST_PSEUDO_HEADERS, HELD_IN_REQUESTS, max_bytes)
    method, target = pseudo.get(b":method", b""), pseudo.get(b":path", b"")
    if method == b"CONNECT":
        raise FaultError(Fault.CONNECT)
    if len(target) > max_target_bytes:
        raise FaultError(Fault.TARGET_TOO_LONG)
    has_target = _PATH.fullmatch(target) or (method, target) == (b"OPTIONS", b"*")
    if not (has_target and _METHOD.fullmatch(method) and pseudo.get(b":scheme") in (b"http", b"https")):
        raise FaultError(Fault.MALFORMED)
    if held and (not _CONNECTION_SPECIFIC.isdisjoint(held) or held.get(b"te", b"trailers").lower() != b"trailers"):
        raise FaultError(Fault.MALFORMED)
    host = pseudo.get(b":authority", held.get(b"host"))
    if host is None or held.get(b"host", host) != host or not AUTHORITY.fullmatch(host):
        raise FaultError(Fault.BAD_HOST)
    length = 0 if ended else STREAMED
    if b"content-length" in held:
        length = content_length(held[b"content-length"], Fault.BAD_LENGTH)
        if ended and length:
            raise FaultError(Fault.BAD_LENGTH)
    elif ended and method in (b"POST", b"PUT", b"PATCH"):
        held[b"content-length"] = b"0"  # some HTTP/1 servers refuse these methods without it
    if AUTHORIZATION in lines and (credentials := CREDENTIALS_LINE.search(lines)):
        held[AUTHORIZATION] = credentials[1]
    head = make_request(method, target, host, lines, length)
    head.held, head.version = held, b"2"
    return head


def parse_response(headers: Iterable[HeaderPair], ended: bool, method: bytes, max_bytes: int) -> ResponseHead:
    try:
        pseudo, lines, held = _classify(headers, _RESPONSE_PSEUDO_HEADERS, HELD_IN_RESPONSES, max_bytes)
    except FaultError as error:
        raise FaultError(Fault.ANSWER_TOO_LARGE if error.fault is Fault.HEAD_TOO_LARGE else Fault.BAD_ANSWER) from None
    code = pseudo.get(b":status", b"")
    if not _STATUS.fullmatch(code) or code == b"101":
        raise FaultError(Fault.BAD_ANSWER)
    status = int(code)
    stated = without_repeats(held[b"content-length"]) if b"content-length" in held else None
    length = STREAMED if stated is None else content_length(stated, Fault.BAD_ANSWER)
    if status < 200 or status in (204, 304) or method == b"HEAD":
        response = make_response(status, lines)
        response.held = {} if stated is None or status < 200 or status == 204 else {b"content-length": stated}
        return response
    if ended:
        if length > 0:
            raise FaultError(Fault.BAD_ANSWER)
        length = 0
    elif stated is not None and (grpc.is_call(lines) or b"\ntrailer:" in b"\n" + lines):
        length = STREAMED  # in HTTP/1, and so on a relay, only a body without a stated length can have trailers
    return make_response(status, lines, length)


def parse_trailers(headers: Iterable[HeaderPair], max_bytes: int) -> bytes:
    return _classify(headers, frozenset(), HELD_IN_REQUESTS, max_bytes)[1]


def looks_like_grpc(headers: Sequence[HeaderPair]) -> bool:
    """Whether a request that could not be read was meant as a gRPC call."""
    return any(name == b"content-type" and grpc.is_call(b"content-type: %b\r\n" % value) for name, value in headers)


def format_request(head: RequestHead, scheme: bytes, headers: bytes) -> list[HeaderPair]:
    listed = [(b":method", head.method), (b":scheme", scheme), (b":path", head.target)]
    listed.append((b":authority", head.host) if head.host else (b"host", b""))
    if head.length >= 0 and b"content-length" in head.held:
        listed.append((b"content-length", b"%d" % head.length))
    # gRPC servers insist on this field. It concerns one hop, and we do take trailers.
    return [*listed, *format_headers(head.lines + headers), (b"te", b"trailers")]


def format_response(response: ResponseHead, headers: bytes) -> list[HeaderPair]:
    listed = [(b":status", b"%d" % response.status), *format_headers(response.lines + headers)]
    length = response.held.get(b"content-length")
    # An answer of trailers only gained its length for HTTP/1. A gRPC client would show that as metadata.
    if length is not None and not (length == b"0" and grpc.is_call(response.lines)):
        listed.append((b"content-length", length))
    return listed


def format_headers(lines: bytes) -> list[HeaderPair]:
    listed: list[HeaderPair] = []
    for line in lines.splitlines():
        name, _, value = line.partition(b":")
        name = name.lower()
        if name != b"connection":
            listed.append((name, value.strip()))
    return listed
