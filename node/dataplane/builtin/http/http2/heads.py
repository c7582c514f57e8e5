"""Converts between HTTP/2 header lists and the heads of `http/heads.py`, validating them (RFC 9113, 8.2 and 8.3).

HPACK can carry any byte in a name or value, and HTTP/1 cannot. Anything that would change its meaning when written as
an HTTP/1 line is refused here, so that no header can smuggle a request (RFC 9113, 10.3). The h2 library's own checks
are turned off: they are looser on methods and paths, and close the whole connection for one malformed stream.
"""

import re
from collections.abc import Iterable, Sequence

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.connection_auth import AUTHORIZATION, CREDENTIALS_LINE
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

HEADER_OVERHEAD_BYTES = 32  # added for each header when the size of a list is measured (RFC 9113, 6.5.2)
_NAMES = re.compile(rb"[!#$%&'*+.^_`|~0-9a-z-]*")
_VALUES = re.compile(rb"[\t -~\x80-\xff]*")
_METHOD = re.compile(rb"%b{1,64}" % TOKEN_CHARACTER)
_PATH = re.compile(rb"/%b*" % TARGET_CHARACTER)
_STATUS = re.compile(rb"[1-9]\d\d")
_REQUEST_PSEUDO_HEADERS = frozenset({b":method", b":scheme", b":authority", b":path"})
_RESPONSE_PSEUDO_HEADERS = frozenset({b":status"})
# A request with one of these is malformed (RFC 9113, 8.2.2).
_CONNECTION_SPECIFIC = frozenset({b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"})


def _classify(
    headers: Iterable[HeaderPair], pseudo_names: frozenset[bytes], held_names: frozenset[bytes], max_bytes: int
) -> tuple[dict[bytes, bytes], bytes, dict[bytes, bytes]]:
    """Validate a header list, and return its pseudo-headers, pass-through lines and held headers.

    Raises FaultError with the faults of a request, which `parse_response` translates.
    """
    pseudo: dict[bytes, bytes] = {}
    held: dict[bytes, bytes] = {}
    names: list[bytes] = []
    values: list[bytes] = []
    pieces: list[bytes] = []
    cookies: list[bytes] = []
    for name, value in headers:
        values.append(value)
        # A pseudo-header that is unknown, repeated or late falls through, and its colon then fails the check on names.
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
    if cookies:  # HTTP/1 allows only one Cookie header (RFC 9113, 8.2.3)
        pieces += (b"cookie: ", b"; ".join(cookies), b"\r\n")
    return pseudo, b"".join(pieces), held


def parse_request(headers: Iterable[HeaderPair], ended: bool, max_target_bytes: int, max_bytes: int) -> RequestHead:
    """Validate a request's headers and build its head. `ended` says that no body follows. Raises FaultError."""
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
    """Validate the headers of the response to a request with this method, and build its head. Raises FaultError."""
    try:
        pseudo, lines, held = _classify(headers, _RESPONSE_PSEUDO_HEADERS, HELD_IN_RESPONSES, max_bytes)
    except FaultError as error:
        raise FaultError(Fault.ANSWER_TOO_LARGE if error.fault is Fault.HEAD_TOO_LARGE else Fault.BAD_ANSWER) from None
    code = pseudo.get(b":status", b"")
    if not _STATUS.fullmatch(code) or code == b"101":  # HTTP/2 has no upgrades (RFC 9113, 8.6)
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
        length = STREAMED  # trailers are expected, and HTTP/1 (which relays use) carries them only after chunks
    return make_response(status, lines, length)


def parse_trailers(headers: Iterable[HeaderPair], max_bytes: int) -> bytes:
    """Validate trailers, and return those that may pass through as HTTP/1 lines. Raises FaultError."""
    return _classify(headers, frozenset(), HELD_IN_REQUESTS, max_bytes)[1]


def looks_like_grpc(headers: Sequence[HeaderPair]) -> bool:
    """Whether a request that failed to parse was meant as a gRPC call, and so should be refused with a gRPC status."""
    return any(name == b"content-type" and grpc.is_call(b"content-type: %b\r\n" % value) for name, value in headers)


def format_request(head: RequestHead, scheme: bytes, headers: bytes) -> list[HeaderPair]:
    """The header list for a request, with the extra HTTP/1 lines in `headers`."""
    listed = [(b":method", head.method), (b":scheme", scheme), (b":path", head.target)]
    listed.append((b":authority", head.host) if head.host else (b"host", b""))
    if head.length >= 0 and b"content-length" in head.held:
        listed.append((b"content-length", b"%d" % head.length))
    # gRPC servers require TE. It is hop-by-hop, and this hop does accept trailers.
    return [*listed, *format_headers(head.lines + headers), (b"te", b"trailers")]


def format_response(response: ResponseHead, headers: bytes) -> list[HeaderPair]:
    """The header list for a response, with the extra HTTP/1 lines in `headers`."""
    listed = [(b":status", b"%d" % response.status), *format_headers(response.lines + headers)]
    length = response.held.get(b"content-length")
    # A Trailers-Only gRPC response was given a length of 0 for HTTP/1's sake. The client would show it as metadata.
    if length is not None and not (length == b"0" and grpc.is_call(response.lines)):
        listed.append((b"content-length", length))
    return listed


def format_headers(lines: bytes) -> list[HeaderPair]:
    """Convert HTTP/1 lines to a header list, without the Connection header that HTTP/2 forbids."""
    listed: list[HeaderPair] = []
    for line in lines.splitlines():
        name, _, value = line.partition(b":")
        name = name.lower()
        if name != b"connection":
            listed.append((name, value.strip()))
    return listed
