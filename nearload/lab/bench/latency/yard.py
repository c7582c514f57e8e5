"""Many sample backends in one process: `python -m nearload.lab.bench.latency.yard PORT,WORKERS ...`."""

import asyncio
import sys
from collections.abc import Sequence

import uvloop

from nearload.lab.rig.ports import HOST, allow_many_sockets
from nearload.lab.traffic.backend import Backend, BackendSettings


async def _serve(descriptions: Sequence[str]) -> None:
    servers = []
    for description in descriptions:
        port, workers = map(int, description.split(","))
        servers.append(await Backend(str(port), BackendSettings(workers=workers)).listen(HOST, port))
    await asyncio.Event().wait()


if __name__ == "__main__":
    allow_many_sockets()
    uvloop.run(_serve(sys.argv[1:]))
