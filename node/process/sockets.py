"""Listening sockets, bound here or inherited from systemd, and the aiohttp servers of the peer and admin APIs."""

import socket
import ssl

from aiohttp import web

from node.config.fields import HostPort
from node.errors import cannot_listen
from node.process.event_loop import off_loop
from node.process.systemd import passed_sockets

BACKLOG = 1024  # connections that the kernel queues for each socket of `serve`
# How long an idle connection stays open. It outlasts the longest interval between probes of one peer, so that a probe
# measures a round trip and not a handshake.
IDLE_TIMEOUT_S = 900


def bound_sockets(address: HostPort) -> list[socket.socket]:
    """Return a listening socket for each IP address that `address` resolves to. Blocks, and may raise OSError.

    A socket that systemd passed is used if it has the address. systemd keeps it open while the daemon restarts.
    """
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    sockets: list[socket.socket] = []
    try:
        for family, target in dict.fromkeys((each[0], each[4]) for each in found):
            dual_stack = family == socket.AF_INET6 and address.is_wildcard and socket.has_dualstack_ipv6()
            passed = _take_passed(HostPort(str(target[0]), int(target[1])))
            sockets += passed or [socket.create_server(target, family=family, dualstack_ipv6=dual_stack)]
    except OSError:
        for each in sockets:
            each.close()
        raise
    return sockets


def unused_socket_warnings() -> list[str]:
    """Warn of each socket from systemd that no listener has taken. Meaningful once every listener is open."""
    addresses = (HostPort(*each.getsockname()[:2]) for each in passed_sockets())
    return [f"systemd passed a socket on {each}, where the config listens for nothing" for each in addresses]


def _take_passed(wanted: HostPort) -> list[socket.socket]:
    passed = passed_sockets()
    taken = [each for each in passed if _serves(HostPort(*each.getsockname()[:2]), wanted)]
    for each in taken:
        passed.remove(each)
    return taken


def _serves(bound: HostPort, wanted: HostPort) -> bool:
    # A bare port in a socket unit means [::], and some units list the wildcard of each family.
    return bound == wanted or (bound.port == wanted.port and bound.is_wildcard and wanted.is_wildcard)


async def serve(app: web.Application, key: str, address: HostPort, tls: ssl.SSLContext | None = None) -> web.AppRunner:
    """Serve `app` until the returned runner is cleaned up. `key` names the address's config key in a UserError."""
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
