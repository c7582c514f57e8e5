"""Starting one of the daemon's aiohttp servers."""

import ssl

from aiohttp import web

from node.config.fields import HostPort
from node.errors import cannot_listen
from node.off_loop import off_loop
from node.sockets import bound_sockets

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
