"""The headers that this site writes into the messages that it forwards, and its own error responses.

Backends and users see the standard headers: `Via`, `X-Forwarded-*`, `Server-Timing` and `Proxy-Status`. Between sites,
a relayed request and its response also carry the `Nearload-*` headers that `node/peer/relay_headers.py` defines. The
*entry site* is the one that received the request from the user, and a *peer* is the site that it relays to.

Headers are passed around as HTTP/1 lines. The parser has moved those that a proxy must rewrite into `head.held`.
"""

from email.utils import formatdate
from http import HTTPStatus

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead, make_response
from node.dataplane.builtin.upstream.peers import RelayPeer
from node.dataplane.contract import RETRY_AFTER_S
from node.peer import relay_headers

MAX_PASSES = 3  # a request that has already passed through this site this many times is in a loop
MAX_IN_FLIGHT_DIGITS = 9  # a peer's count of requests in flight is ignored if it is longer
MAX_TIMING_DIGITS = 29  # and so are its two durations, if they are longer together
_FORWARDING = (b"Forwarded", b"X-Forwarded-For", b"X-Forwarded-Proto", b"X-Forwarded-Host")
_FORWARDING_KEYS = tuple((name + b": ", name.lower()) for name in _FORWARDING)
_IN_FLIGHT = relay_headers.IN_FLIGHT.lower()
_REFUSED = relay_headers.REFUSED.lower()
_FAILED = relay_headers.FAILED.lower()
_TIMING = relay_headers.TIMING.lower()
_UPLOAD = relay_headers.UPLOAD.lower()
_FAULTS = {fault.name.lower().encode(): fault for fault in Fault}


# Towards backends and users.


def forwarding_for_user(head: RequestHead, address: bytes, scheme: bytes, trusted: bool) -> bytes:
    """The headers that name the real client. Those that came with the request count only from a `trusted` proxy."""
    host = head.host
    earlier = b""
    if trusted:
        held = head.held
        if chain := held.get(b"x-forwarded-for"):
            address = b"%b, %b" % (chain, address)
        if forwarded := held.get(b"forwarded"):
            earlier = b"Forwarded: %b\r\n" % forwarded
        scheme = held.get(b"x-forwarded-proto", scheme)
        host = held.get(b"x-forwarded-host", host)
    if host is None:
        return b"%bX-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n" % (earlier, address, scheme)
    template = b"%bX-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\nX-Forwarded-Host: %b\r\n"
    return template % (earlier, address, scheme, host)


def forwarding_from_peer(head: RequestHead) -> bytes:
    """The headers that name the real client, as the entry site wrote them."""
    held = head.held
    headers = b""
    for start, key in _FORWARDING_KEYS:
        if key in held:
            headers += start + held[key] + b"\r\n"
    return headers


def onward_headers(head: RequestHead, site: bytes, forwarding: bytes) -> bytes:
    """Add `Expect` and `Via` (RFC 9110, 7.6.3) to the `forwarding` headers. Raises FaultError if `Via` shows a loop."""
    held = head.held
    if b"expect" in held:
        forwarding += b"Expect: %b\r\n" % held[b"expect"]
    if b"via" not in held:
        return b"".join((b"Via: ", head.version, b" ", site, b"\r\n", forwarding))
    if [hop.split()[1:2] for hop in held[b"via"].split(b",")].count([site]) >= MAX_PASSES:
        raise FaultError(Fault.LOOP)
    return b"Via: %b, %b %b\r\n%b" % (held[b"via"], head.version, site, forwarding)


def server_timing(site: bytes, travel_ms: float, wait_ms: float) -> bytes:
    """Tells the user which site ran the request, and how long it spent in travel and in that site's queue."""
    return b'Server-Timing: site;desc="%b", travel;dur=%.1f, wait;dur=%.1f\r\n' % (site, travel_ms, wait_ms)


def error_response(fault: Fault, site: bytes, as_grpc: bool) -> tuple[ResponseHead, bytes]:
    """Return the head and the body of this site's own error response, with a `Proxy-Status` header (RFC 9209).

    A gRPC client gets a Trailers-Only response instead, whose HTTP status is always 200.
    """
    lines = b"Date: %b\r\n" % formatdate(usegmt=True).encode()
    lines += b'Proxy-Status: "%b"; error=%b; details="%b"\r\n' % (site, fault.error.encode(), fault.details.encode())
    if as_grpc:
        return make_response(200, grpc.CONTENT_TYPE + lines + grpc.status_headers(fault, site)), b""
    lines += b"Content-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n"
    if fault.status == HTTPStatus.SERVICE_UNAVAILABLE:
        lines += b"Retry-After: %d\r\n" % RETRY_AFTER_S
    body = f"{fault.status} {HTTPStatus(fault.status).phrase}: {fault.details}\n".encode()
    return make_response(fault.status, lines, len(body)), body


# Between sites.


def fault_header(fault: Fault, reached_backend: bool) -> bytes:
    """Tells the entry site why its request failed here, and whether a backend may have seen it."""
    name = relay_headers.FAILED if reached_backend else relay_headers.REFUSED
    return b"%b: %b\r\n" % (name, fault.name.lower().encode())


def in_flight_header(in_flight: int) -> bytes:
    """Tells the entry site how many other requests are at this site's backends or in its queue."""
    return b"%b: %d\r\n" % (relay_headers.IN_FLIGHT, in_flight)


def timing_headers(waited_s: float, spent_s: float, upload_s: float) -> bytes:
    """Tells the entry site how long its request queued here, was here in all, and took to send the rest of its body."""
    headers = b"%b: %d %d\r\n" % (relay_headers.TIMING, waited_s * 1e6, spent_s * 1e6)
    return headers + b"%b: %d\r\n" % (relay_headers.UPLOAD, upload_s * 1e6) if upload_s > 0 else headers


PeerTiming = tuple[float, float, float]
"""The three times that `timing_headers` wrote at a peer, in ms."""


def read_timing(response: ResponseHead) -> PeerTiming | None:
    waited, _, spent = response.held.get(_TIMING, b"").partition(b" ")
    upload = response.held.get(_UPLOAD, b"0")
    if not (waited.isdigit() and spent.isdigit() and upload.isdigit()):
        return None
    if len(waited) + len(spent) + len(upload) > MAX_TIMING_DIGITS:
        return None
    return int(waited) / 1000, int(spent) / 1000, int(upload) / 1000


def read_in_flight(response: ResponseHead) -> int | None:
    text = response.held.get(_IN_FLIGHT, b"")
    return int(text) if text.isdigit() and len(text) <= MAX_IN_FLIGHT_DIGITS else None


def read_refusal(response: ResponseHead) -> Fault | None:
    """Why the peer gave the request to none of its backends, if that happened."""
    return _FAULTS.get(response.held[_REFUSED], Fault.PEER_REFUSED) if _REFUSED in response.held else None


def read_failure(response: ResponseHead) -> Fault | None:
    """Why the request failed after it had reached one of the peer's backends, if that happened."""
    return _FAULTS.get(response.held[_FAILED]) if _FAILED in response.held else None


def relayed_server_timing(timing: PeerTiming | None, peer: RelayPeer, took_s: float) -> bytes:
    """The `Server-Timing` header for a peer's response. Any time that the peer does not account for was travel."""
    if timing is None:
        return server_timing(peer.encoded_name, peer.rtt_ms, 0)
    waited_ms, spent_ms, _ = timing
    return server_timing(peer.encoded_name, max(0.0, took_s * 1000 - spent_ms), waited_ms)
