"""The heads that this site writes: requests for the next hop, answers for the client, and its own errors."""

from email.utils import formatdate
from http import HTTPStatus

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.heads import CHUNKED, AnswerHead, RequestHead
from node.dataplane.contract import RETRY_AFTER_S
from node.peer import relay_fields

MAX_PASSES = 3  # through one site, before a request counts as a loop
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
UPGRADE = b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
_FORWARDING = (b"Forwarded", b"X-Forwarded-For", b"X-Forwarded-Proto", b"X-Forwarded-Host")
_FORWARDING_KEYS = tuple((name, name.lower()) for name in _FORWARDING)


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
    held = head.held
    return b"".join([b"%b: %b\r\n" % (name, held[key]) for name, key in _FORWARDING_KEYS if key in held])


def onward_request(head: RequestHead, site: bytes, default_host: bytes, forwarding: bytes) -> bytes:
    """The head for a backend or a peer, up to the relay fields and the empty line."""
    held = head.held
    via = b"1.1 " + site if head.modern else b"1.0 " + site
    if b"via" in held:
        if [hop.split()[1:2] for hop in held[b"via"].split(b",")].count([site]) >= MAX_PASSES:
            raise FaultError(Fault.LOOP)
        via = b"%b, %b" % (held[b"via"], via)
    if head.length == CHUNKED:
        framing = b"Transfer-Encoding: chunked\r\n"
    elif head.websocket:
        framing = UPGRADE
    else:
        framing = b"Content-Length: %d\r\n" % head.length if b"content-length" in held else b""
    if b"expect" in held and head.modern:
        framing += b"Expect: %b\r\n" % held[b"expect"]
    return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b%bVia: %b\r\n%b" % (
        head.method,
        head.target,
        default_host if head.host is None else head.host,
        b"".join(head.lines),
        framing,
        via,
        forwarding,
    )


def onward_answer(answer: AnswerHead, chunk: bool, own_fields: bytes) -> bytes:
    if answer.length < 0:
        framing = b"Transfer-Encoding: chunked\r\n" if chunk else b""
    else:
        length = answer.held.get(b"content-length")
        framing = b"" if length is None else b"Content-Length: %b\r\n" % length
    return b"".join([answer.status_line, *answer.lines, framing, own_fields, b"\r\n"])


def server_timing(site: bytes, travel_ms: float, wait_ms: float) -> bytes:
    return b'Server-Timing: site;desc="%b", travel;dur=%.1f, wait;dur=%.1f\r\n' % (site, travel_ms, wait_ms)


def fault_for_peer(fault: Fault, reached_backend: bool) -> bytes:
    name = relay_fields.FAILED if reached_backend else relay_fields.REFUSED
    return b"%b: %b\r\n" % (name, fault.name.lower().encode())


def error_answer(fault: Fault, site: bytes, own_fields: bytes, with_body: bool = True) -> bytes:
    phrase = HTTPStatus(fault.status).phrase
    body = f"{fault.status} {phrase}: {fault.details}\n"
    head = (
        f"HTTP/1.1 {fault.status} {phrase}\r\n"
        f"Date: {formatdate(usegmt=True)}\r\n"
        "Content-Type: text/plain; charset=utf-8\r\n"
        f"Content-Length: {len(body)}\r\n"
        "Cache-Control: no-store\r\n"
        f'Proxy-Status: "{site.decode()}"; error={fault.error}; details="{fault.details}"\r\n'
    )
    if fault.status == HTTPStatus.SERVICE_UNAVAILABLE:
        head += f"Retry-After: {RETRY_AFTER_S}\r\n"
    return b"%b%b\r\n%b" % (head.encode(), own_fields, body.encode() if with_body else b"")
