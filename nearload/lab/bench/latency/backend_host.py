"""Many sample backends in one process."""

import asyncio
import dataclasses
import json
import sys
from collections.abc import Sequence
from typing import NamedTuple

import uvloop

from nearload.lab.rig.ports import HOST, allow_many_sockets
from nearload.lab.rig.processes import PYTHON
from nearload.lab.traffic.backend import BackendSettings, SampleServer
from nearload.lab.traffic.machine import Machine


class BackendHost(NamedTuple):
    """The backends on these ports share one set of workers. Each is named after its port."""

    ports: Sequence[int]
    settings: BackendSettings


def command(hosts: Sequence[BackendHost]) -> list[str]:
    """The last port is the last to accept."""
    return [*PYTHON, "-m", __name__, json.dumps([(ports, dataclasses.asdict(settings)) for ports, settings in hosts])]


async def _serve(hosts: Sequence[BackendHost]) -> None:
    servers = []
    for ports, settings in hosts:
        machine = Machine(settings.kind, settings.workers)
        servers += [await SampleServer(str(port), settings, machine=machine).listen(HOST, port) for port in ports]
    await asyncio.Event().wait()


if __name__ == "__main__":
    allow_many_sockets()
    uvloop.run(_serve([BackendHost(ports, BackendSettings(**settings)) for ports, settings in json.loads(sys.argv[1])]))
