"""The sockets that the daemon listens on."""

import socket

from node.config.fields import HostPort


def bound_sockets(address: HostPort) -> list[socket.socket]:
    """One for each address of the host, ready to be given to a server. Raises OSError."""
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    sockets: list[socket.socket] = []
    try:
        for family, target in dict.fromkeys((each[0], each[4]) for each in found):
            both = family == socket.AF_INET6 and address.is_wildcard
            sockets.append(socket.create_server(target, family=family, dualstack_ipv6=both))
    except OSError:
        for each in sockets:
            each.close()
        raise
    return sockets
