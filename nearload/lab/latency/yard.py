"""Many sample backends in one process: `python -m nearload.lab.latency.yard PORT,WORKERS ...`."""

import asyncio
import sys
from collections.abc import Sequence

import uvloop

from nearload.lab.backend import Backend, BackendSettings
from nearload.lab.ports import HOST, allow_many_sockets


async def _serve(descriptions: Sequence[str]) -> None:
    servers = []
    for description in descriptions:
        port, workers = map(int, description.split(","))
        servers.append(await Backend(str(port), BackendSettings(workers=workers)).listen(HOST, port))
    await asyncio.Event().wait()


if __name__ == "__main__":
    allow_many_sockets()
    uvloop.run(_serve(sys.argv[1:]))
