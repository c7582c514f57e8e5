"""The PROXY protocol: a header, before anything else, in which a TCP balancer names the connection's real ends."""

import asyncio
import ipaddress
import re
import socket
import struct
from typing import Any, NamedTuple

from node.config.fields import HostPort

MAX_V1_BYTES = 107  # the protocol's own limit
MAX_BYTES = 16_384  # of version 2, whose extensions may hold a certificate
_V1_START = b"PROXY "
_V1 = re.compile(
    rb"PROXY (?:UNKNOWN(?: [^\r\n]*)?|TCP([46]) ([0-9A-Fa-f:.]+) ([0-9A-Fa-f:.]+) (\d{1,5}) (\d{1,5}))\r\n"
)
_V2_START = b"\r\n\r\n\0\r\nQUIT\n"
_V2_FIXED = struct.Struct("!12xBBH")
_LOCAL, _PROXY = 0x20, 0x21
_ADDRESSES = {0x11: struct.Struct("!4s4sHH"), 0x21: struct.Struct("!16s16sHH")}  # TCP over IPv4, and over IPv6
_WITHOUT_IP = (0x00, 0x31)  # unspecified, and a Unix stream


class Endpoints(NamedTuple):
    client: HostPort
    server: HostPort


class ProxyHeader(NamedTuple):
    size: int
    endpoints: Endpoints | None
    """None for the balancer's own connections, such as its health checks."""


def parse(data: bytes) -> ProxyHeader | None:
    """The header at the start of `data`, or None while it may yet become one. Raises ValueError."""
    if _V2_START.startswith(data[: len(_V2_START)]):
        return _parse_v2(data)
    if _V1_START.startswith(data[: len(_V1_START)]):
        return _parse_v1(data[:MAX_V1_BYTES])
    raise ValueError("it does not start with a PROXY header")


def _parse_v1(data: bytes) -> ProxyHeader | None:
    if b"\n" not in data and len(data) < MAX_V1_BYTES:
        return None
    line = _V1.match(data)
    if line is None:
        raise ValueError("its PROXY line is malformed")
    if line[1] is None:
        return ProxyHeader(line.end(), None)
    kind = ipaddress.IPv4Address if line[1] == b"4" else ipaddress.IPv6Address
    client, server = (_host_port(kind(line[at].decode()), int(line[at + 2])) for at in (2, 3))
    return ProxyHeader(line.end(), Endpoints(client, server))


def _parse_v2(data: bytes) -> ProxyHeader | None:
    if len(data) < _V2_FIXED.size:
        return None
    command, family, length = _V2_FIXED.unpack_from(data)
    size = _V2_FIXED.size + length
    if size > MAX_BYTES:
        raise ValueError(f"its PROXY header is longer than {MAX_BYTES} bytes")
    if command == _LOCAL or (command == _PROXY and family in _WITHOUT_IP):
        return ProxyHeader(size, None) if len(data) >= size else None
    layout = _ADDRESSES.get(family)
    if command != _PROXY or layout is None or length < layout.size:
        raise ValueError("its PROXY header is malformed, or not for TCP")
    if len(data) < size:
        return None
    client, server, client_port, port = layout.unpack_from(data, _V2_FIXED.size)
    return ProxyHeader(
        size,
        Endpoints(
            _host_port(ipaddress.ip_address(client), client_port), _host_port(ipaddress.ip_address(server), port)
        ),
    )


def _host_port(ip: ipaddress.IPv4Address | ipaddress.IPv6Address, port: int) -> HostPort:
    if port > 0xFFFF:
        raise ValueError("its PROXY line has a port above 65535")
    return HostPort(str(getattr(ip, "ipv4_mapped", None) or ip), port)


def socket_endpoints(remote: tuple[Any, ...] | None, local: tuple[Any, ...] | None) -> Endpoints:
    """A socket that was reset at once may have neither address."""
    return Endpoints(_unmapped(remote or ("unknown", 0)), _unmapped(local or ("localhost", 80)))


def _unmapped(address: tuple[Any, ...]) -> HostPort:
    """A socket of both families shows IPv4 as IPv6."""
    host = address[0]
    return HostPort(host.removeprefix("::ffff:") if "." in host else host, address[1])


async def read_proxy_header(sock: socket.socket) -> Endpoints | None:
    """Takes no byte beyond the header, since those may be for TLS. Raises ValueError and OSError."""
    taken = b""
    while True:
        try:
            waiting = sock.recv(MAX_BYTES, socket.MSG_PEEK)
        except BlockingIOError:
            await _readable(sock)
            continue
        if not waiting:
            raise ConnectionAbortedError
        if header := parse(taken + waiting):
            sock.recv(header.size - len(taken))
            return header.endpoints
        taken += sock.recv(len(waiting))


async def _readable(sock: socket.socket) -> None:
    loop, event = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(sock.fileno(), event.set)
    try:
        await event.wait()
    finally:
        loop.remove_reader(sock.fileno())
