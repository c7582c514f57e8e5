"""HAProxy's PROXY protocol, versions 1 (text) and 2 (binary), and the addresses of an accepted connection.

A TCP load balancer in front of us hides the client's address. It sends the original addresses in a header, ahead of any
TLS or HTTP bytes, which `listener.py` reads when `proxy_protocol` is set. A ValueError raised here completes the log
message "a connection was closed, because ...".
"""

import asyncio
import ipaddress
import re
import socket
import struct
from typing import Any, NamedTuple

from node.config.fields import HostPort

MAX_V1_BYTES = 107  # the protocol's own limit
MAX_BYTES = 16_384  # our limit on a version 2 header, whose extensions may hold a certificate
_V1_START = b"PROXY "
_V1 = re.compile(
    rb"PROXY (?:UNKNOWN(?: [^\r\n]*)?|TCP([46]) ([0-9A-Fa-f:.]+) ([0-9A-Fa-f:.]+) (\d{1,5}) (\d{1,5}))\r\n"
)
_V2_START = b"\r\n\r\n\0\r\nQUIT\n"
_V2_FIXED = struct.Struct("!12xBBH")  # the signature, the version and command, the family, and the length of the rest
_LOCAL_COMMAND = 0x20
_PROXY_COMMAND = 0x21
_ADDRESS_LAYOUTS = {0x11: struct.Struct("!4s4sHH"), 0x21: struct.Struct("!16s16sHH")}  # by family: TCP over IPv4, IPv6
_FAMILIES_WITHOUT_IP = (0x00, 0x31)  # unspecified, and a Unix stream


class Endpoints(NamedTuple):
    """The address that a connection came from, and the address that it was made to."""

    client: HostPort
    server: HostPort


class ProxyHeader(NamedTuple):
    size: int
    """In bytes."""
    endpoints: Endpoints | None
    """None for the balancer's own connections, such as its health checks."""


def parse(data: bytes) -> ProxyHeader | None:
    """Parse the header at the start of `data`. Returns None if more bytes are needed. Raises ValueError."""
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
    family, client, server, client_port, server_port = line.groups()
    if family is None:
        return ProxyHeader(line.end(), None)
    ip = ipaddress.IPv4Address if family == b"4" else ipaddress.IPv6Address
    source = _host_port(ip(client.decode()), int(client_port))
    return ProxyHeader(line.end(), Endpoints(source, _host_port(ip(server.decode()), int(server_port))))


def _parse_v2(data: bytes) -> ProxyHeader | None:
    if len(data) < _V2_FIXED.size:
        return None
    command, family, length = _V2_FIXED.unpack_from(data)
    size = _V2_FIXED.size + length
    if size > MAX_BYTES:
        raise ValueError(f"its PROXY header is longer than {MAX_BYTES} bytes")
    if command == _LOCAL_COMMAND or (command == _PROXY_COMMAND and family in _FAMILIES_WITHOUT_IP):
        return ProxyHeader(size, None) if len(data) >= size else None
    layout = _ADDRESS_LAYOUTS.get(family)
    if command != _PROXY_COMMAND or layout is None or length < layout.size:
        raise ValueError("its PROXY header is malformed, or not for TCP")
    if len(data) < size:
        return None
    client, server, client_port, server_port = layout.unpack_from(data, _V2_FIXED.size)
    source = _host_port(ipaddress.ip_address(client), client_port)
    return ProxyHeader(size, Endpoints(source, _host_port(ipaddress.ip_address(server), server_port)))


def _host_port(ip: ipaddress.IPv4Address | ipaddress.IPv6Address, port: int) -> HostPort:
    if port > 0xFFFF:
        raise ValueError("its PROXY line has a port above 65535")
    return HostPort(str(getattr(ip, "ipv4_mapped", None) or ip), port)


def socket_endpoints(remote: tuple[Any, ...] | None, local: tuple[Any, ...] | None) -> Endpoints:
    """The endpoints as the kernel reports them. A socket that was reset at once may have neither address."""
    return Endpoints(_unmapped(remote or ("unknown", 0)), _unmapped(local or ("localhost", 80)))


def _unmapped(address: tuple[Any, ...]) -> HostPort:
    """Undo the IPv4-mapped form (::ffff:a.b.c.d) in which a dual-stack socket reports IPv4 addresses."""
    host = address[0]
    return HostPort(host.removeprefix("::ffff:") if "." in host else host, address[1])


async def read_proxy_header(sock: socket.socket) -> Endpoints | None:
    """Consume the header from a non-blocking socket, and return its endpoints. Raises ValueError and OSError.

    It peeks before it reads, because the bytes after the header must stay in the socket for the TLS or HTTP layer.
    """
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
    loop = asyncio.get_running_loop()
    event = asyncio.Event()
    loop.add_reader(sock.fileno(), event.set)
    try:
        await event.wait()
    finally:
        loop.remove_reader(sock.fileno())
