"""The sockets that the daemon listens on."""

import socket
from typing import Any

from node.config.fields import HostPort
from node.systemd import passed_sockets


def bound_sockets(address: HostPort) -> list[socket.socket]:
    """One for each address of the host, ready to be given to a server. Raises OSError.

    A socket that systemd passed is used if it has the address. systemd keeps it open while the daemon restarts.
    """
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    sockets: list[socket.socket] = []
    try:
        for family, target in dict.fromkeys((each[0], each[4]) for each in found):
            both = family == socket.AF_INET6 and address.is_wildcard and socket.has_dualstack_ipv6()
            sockets += _take_passed(target) or [socket.create_server(target, family=family, dualstack_ipv6=both)]
    except OSError:
        for each in sockets:
            each.close()
        raise
    return sockets


def unused_sockets() -> list[str]:
    """Warnings, once every listener is open."""
    addresses = (HostPort(*each.getsockname()[:2]) for each in passed_sockets())
    return [f"systemd passed a socket on {each}, where the config listens for nothing" for each in addresses]


def _take_passed(target: tuple[Any, ...]) -> list[socket.socket]:
    wanted, passed = HostPort(*target[:2]), passed_sockets()
    taken = [each for each in passed if _serves(HostPort(*each.getsockname()[:2]), wanted)]
    for each in taken:
        passed.remove(each)
    return taken


def _serves(bound: HostPort, wanted: HostPort) -> bool:
    # A bare port in a socket unit means [::], and some units list the wildcard of each family.
    return bound == wanted or (bound.port == wanted.port and bound.is_wildcard and wanted.is_wildcard)
