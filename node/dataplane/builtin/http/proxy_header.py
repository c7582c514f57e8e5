"""The PROXY protocol: a header, before anything else, in which a TCP balancer names the connection's real ends."""

import ipaddress
import re
import struct
from typing import NamedTuple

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


class Ends(NamedTuple):
    client: HostPort
    dialled: HostPort


class Header(NamedTuple):
    size: int
    ends: Ends | None
    """None for the balancer's own connections, such as its health checks."""


def parse(data: bytes) -> Header | None:
    """The header at the start of `data`, or None while it may yet become one. Raises ValueError."""
    if _V2_START.startswith(data[: len(_V2_START)]):
        return _parse_v2(data)
    if _V1_START.startswith(data[: len(_V1_START)]):
        return _parse_v1(data[:MAX_V1_BYTES])
    raise ValueError("it does not start with a PROXY header")


def _parse_v1(data: bytes) -> Header | None:
    if b"\n" not in data and len(data) < MAX_V1_BYTES:
        return None
    line = _V1.match(data)
    if line is None:
        raise ValueError("its PROXY line is malformed")
    if line[1] is None:
        return Header(line.end(), None)
    kind = ipaddress.IPv4Address if line[1] == b"4" else ipaddress.IPv6Address
    client, dialled = (_end(kind(line[at].decode()), int(line[at + 2])) for at in (2, 3))
    return Header(line.end(), Ends(client, dialled))


def _parse_v2(data: bytes) -> Header | None:
    if len(data) < _V2_FIXED.size:
        return None
    command, family, length = _V2_FIXED.unpack_from(data)
    size = _V2_FIXED.size + length
    if size > MAX_BYTES:
        raise ValueError(f"its PROXY header is longer than {MAX_BYTES} bytes")
    if command == _LOCAL or (command == _PROXY and family in _WITHOUT_IP):
        return Header(size, None) if len(data) >= size else None
    layout = _ADDRESSES.get(family)
    if command != _PROXY or layout is None or length < layout.size:
        raise ValueError("its PROXY header is malformed, or not for TCP")
    if len(data) < size:
        return None
    client, dialled, client_port, port = layout.unpack_from(data, _V2_FIXED.size)
    return Header(
        size, Ends(_end(ipaddress.ip_address(client), client_port), _end(ipaddress.ip_address(dialled), port))
    )


def _end(ip: ipaddress.IPv4Address | ipaddress.IPv6Address, port: int) -> HostPort:
    if port > 0xFFFF:
        raise ValueError("its PROXY line has a port above 65535")
    return HostPort(str(getattr(ip, "ipv4_mapped", None) or ip), port)
