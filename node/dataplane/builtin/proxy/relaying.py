"""Writing and reading the fields of a relay: what a site adds to the request, and its peer to the answer."""

from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.heads import ResponseHead
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.rewrite import server_timing
from node.dataplane.builtin.upstream.peers import RelayPeer
from node.peer import relay_headers

MAX_DIGITS = 15
_IN_FLIGHT = relay_headers.IN_FLIGHT.lower()
_REFUSED = relay_headers.REFUSED.lower()
_FAILED = relay_headers.FAILED.lower()
_TIMING = relay_headers.TIMING.lower()
_FAULTS = {fault.name.lower().encode(): fault for fault in Fault}


def request_headers(request: Request, peer: RelayPeer) -> bytes:
    headers = peer.headers
    if request.login is not None:
        # A peer that would put the backend's connection back in its pool finds no TO, and refuses.
        headers = headers.replace(relay_headers.TO + b":", relay_headers.LOGIN_TO + b":")
    if request.cost != 1:
        headers += b"%b: %.6g\r\n" % (relay_headers.COST, request.cost)
    if request.is_held:
        headers += relay_headers.HELD + b": 1\r\n"
    if request.source:
        headers += b"%b: %b\r\n" % (relay_headers.SOURCE, request.source)
    if request.fresh:
        headers += relay_headers.FRESH + b": 1\r\n"
    return headers


def write_fault(fault: Fault, reached_backend: bool) -> bytes:
    name = relay_headers.FAILED if reached_backend else relay_headers.REFUSED
    return b"%b: %b\r\n" % (name, fault.name.lower().encode())


def write_in_flight(in_flight: int) -> bytes:
    return b"%b: %d\r\n" % (relay_headers.IN_FLIGHT, in_flight)


def write_timing(waited_s: float, spent_s: float) -> bytes:
    return b"%b: %d %d\r\n" % (relay_headers.TIMING, waited_s * 1e6, spent_s * 1e6)


def in_flight(response: ResponseHead) -> int | None:
    text = response.held.get(_IN_FLIGHT, b"")
    return int(text) if text.isdigit() and len(text) < 10 else None


def refusal(response: ResponseHead) -> Fault | None:
    """Why the request reached none of its backends."""
    return _FAULTS.get(response.held[_REFUSED], Fault.PEER_REFUSED) if _REFUSED in response.held else None


def failure(response: ResponseHead) -> Fault | None:
    """Why the request failed after it had reached one."""
    return _FAULTS.get(response.held[_FAILED]) if _FAILED in response.held else None


def timing(response: ResponseHead, peer: RelayPeer, took_s: float) -> bytes:
    """The `Server-Timing` field for the user. Whatever time the peer does not account for was travel."""
    waited, _, spent = response.held.get(_TIMING, b"").partition(b" ")
    if not (waited.isdigit() and spent.isdigit() and len(waited) + len(spent) < 2 * MAX_DIGITS):
        return server_timing(peer.encoded_name, peer.rtt_ms, 0)
    return server_timing(peer.encoded_name, max(0.0, took_s * 1000 - int(spent) / 1000), int(waited) / 1000)
