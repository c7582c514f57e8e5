"""Many sample backends in one process: `python -m nearload.lab.bench.latency.yard JSON`, which `command` writes."""

import asyncio
import dataclasses
import json
import sys
from collections.abc import Sequence
from typing import NamedTuple

import uvloop

from nearload.lab.rig.ports import HOST, allow_many_sockets
from nearload.lab.rig.processes import PYTHON
from nearload.lab.traffic.backend import Backend, BackendSettings
from nearload.lab.traffic.machine import Machine


class Host(NamedTuple):
    """The backends on these ports share one set of workers. Each is named after its port."""

    ports: Sequence[int]
    settings: BackendSettings


def command(hosts: Sequence[Host]) -> list[str]:
    """The last port is the last to accept."""
    return [*PYTHON, "-m", __name__, json.dumps([(ports, dataclasses.asdict(settings)) for ports, settings in hosts])]


async def _serve(hosts: Sequence[Host]) -> None:
    servers = []
    for ports, settings in hosts:
        machine = Machine(settings.kind, settings.workers)
        servers += [await Backend(str(port), settings, machine=machine).listen(HOST, port) for port in ports]
    await asyncio.Event().wait()


if __name__ == "__main__":
    allow_many_sockets()
    uvloop.run(_serve([Host(ports, BackendSettings(**settings)) for ports, settings in json.loads(sys.argv[1])]))
