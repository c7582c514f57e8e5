"""The sockets that the daemon listens on."""

import socket
import ssl
from typing import Any

from aiohttp import web

from node.config.fields import HostPort
from node.errors import cannot_listen
from node.process.event_loop import off_loop
from node.process.systemd import passed_sockets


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


BACKLOG = 1024
IDLE_TIMEOUT_S = 900  # outlasts the longest round of probes, so that they find their connections warm


async def serve(app: web.Application, key: str, address: HostPort, tls: ssl.SSLContext | None = None) -> web.AppRunner:
    """`key` is the setting that `address` came from."""
    runner = web.AppRunner(
        app,
        access_log=None,
        auto_decompress=False,
        keepalive_timeout=IDLE_TIMEOUT_S,
        lingering_time=1,
        shutdown_timeout=0.5,
    )
    await runner.setup()
    try:
        for sock in await off_loop(lambda: bound_sockets(address)):
            await web.SockSite(runner, sock, ssl_context=tls, backlog=BACKLOG).start()
    except OSError as error:
        await runner.cleanup()
        raise cannot_listen(key, address, error) from None
    return runner
