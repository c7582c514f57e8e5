"""The fields that this site adds to requests and answers, and the errors that it writes itself."""

from email.utils import formatdate
from http import HTTPStatus

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead, make_response
from node.dataplane.contract import RETRY_AFTER_S

MAX_PASSES = 3  # through one site, before a request counts as a loop
_FORWARDING = (b"Forwarded", b"X-Forwarded-For", b"X-Forwarded-Proto", b"X-Forwarded-Host")
_FORWARDING_KEYS = tuple((name + b": ", name.lower()) for name in _FORWARDING)


def forwarding_for_user(head: RequestHead, address: bytes, scheme: bytes, trusted: bool) -> bytes:
    """The fields that name the real client. Only a trusted proxy may speak for another."""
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
    return b"%bX-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\nX-Forwarded-Host: %b\r\n" % (
        earlier,
        address,
        scheme,
        host,
    )


def forwarding_from_peer(head: RequestHead) -> bytes:
    """The entry site has named the client already."""
    held, headers = head.held, b""
    for start, key in _FORWARDING_KEYS:
        if key in held:
            headers += start + held[key] + b"\r\n"
    return headers


def onward_headers(head: RequestHead, site: bytes, forwarding: bytes) -> bytes:
    """What is added for a backend or a peer. Raises FaultError for a loop."""
    held = head.held
    if b"expect" in held:
        forwarding += b"Expect: %b\r\n" % held[b"expect"]
    if b"via" not in held:
        return b"".join((b"Via: ", head.version, b" ", site, b"\r\n", forwarding))
    if [hop.split()[1:2] for hop in held[b"via"].split(b",")].count([site]) >= MAX_PASSES:
        raise FaultError(Fault.LOOP)
    return b"Via: %b, %b %b\r\n%b" % (held[b"via"], head.version, site, forwarding)


def server_timing(site: bytes, travel_ms: float, wait_ms: float) -> bytes:
    return b'Server-Timing: site;desc="%b", travel;dur=%.1f, wait;dur=%.1f\r\n' % (site, travel_ms, wait_ms)


def error_response(fault: Fault, site: bytes, as_grpc: bool) -> tuple[ResponseHead, bytes]:
    """The head and the body. A gRPC client gets an answer of trailers only, whose HTTP status is always 200."""
    lines = b'Date: %b\r\nProxy-Status: "%b"; error=%b; details="%b"\r\n' % (
        formatdate(usegmt=True).encode(),
        site,
        fault.error.encode(),
        fault.details.encode(),
    )
    if as_grpc:
        return make_response(200, grpc.CONTENT_TYPE + lines + grpc.status_headers(fault, site)), b""
    lines += b"Content-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n"
    if fault.status == HTTPStatus.SERVICE_UNAVAILABLE:
        lines += b"Retry-After: %d\r\n" % RETRY_AFTER_S
    body = f"{fault.status} {HTTPStatus(fault.status).phrase}: {fault.details}\n".encode()
    return make_response(fault.status, lines, len(body)), body
