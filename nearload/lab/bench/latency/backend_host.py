"""The backend host: one process that runs all the sample backends of a live benchmark's testbed.

A process for each backend would be dozens of Python interpreters. `testbed.py` starts this module with `command`.
"""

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
from nearload.lab.traffic.timers import Timers
from nearload.lab.traffic.workers import WorkerPool


class BackendGroup(NamedTuple):
    """Backends that share one pool of workers. Each listens on one of the ports, and has that port as its name."""

    ports: Sequence[int]
    settings: BackendSettings


def command(groups: Sequence[BackendGroup]) -> list[str]:
    """The command that runs these backends. They are all ready once the last port accepts connections."""
    return [*PYTHON, "-m", __name__, json.dumps([(ports, dataclasses.asdict(settings)) for ports, settings in groups])]


async def _serve(groups: Sequence[BackendGroup]) -> None:
    listeners = []
    for ports, settings in groups:
        pool = WorkerPool(Timers(), settings.kind, settings.workers)
        listeners += [await SampleServer(str(port), settings, pool=pool).listen(HOST, port) for port in ports]
    await asyncio.Event().wait()


if __name__ == "__main__":
    allow_many_sockets()
    uvloop.run(
        _serve([BackendGroup(ports, BackendSettings(**settings)) for ports, settings in json.loads(sys.argv[1])])
    )
