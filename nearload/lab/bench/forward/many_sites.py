"""A forwarder whose plan has 100 sites, to time the routers without 100 daemons.

Every peer's relay address is the benchmark's backend. The own site is sized for half of wrk's 64 connections, so
both routers send part of the requests away.
"""

import asyncio
import sys

import uvloop

from coordinator.model.costs import QueueCost
from coordinator.model.server import Model
from coordinator.routing.plan import Plan, Target
from nearload.lab.rig.ports import HOST
from node.config import Config
from node.config.fields import HostPort
from node.daemon import MEASURE_INTERVAL_S
from node.dataplane.builtin import Forwarder
from node.dataplane.contract import Steering
from node.process.clock import now_ms

SITES = 100
NAMES = [f"site-{number}" for number in range(SITES)]
FRACTIONS = dict(zip(NAMES, (0.5, 0.2, 0.1, 0.1, 0.05, 0.05), strict=False))
SERVICE_MS = 2.0
WORKERS = 32
USE = 0.8
RTT_STEP_MS = 0.25


async def serve(routing: str, port: int, relay_port: int, backend_port: int) -> None:
    backend = HostPort(HOST, backend_port)
    listeners = {"listen": f"{HOST}:{port}", "relay_listen": f"{HOST}:{relay_port}"}
    values = {"name": NAMES[0], "routing": routing, "backend": {"urls": [f"http://{backend}"]}, **listeners}
    forwarder = Forwarder(Config.model_validate(values), None)
    await forwarder.start()
    load = USE * WORKERS / SERVICE_MS
    price_ms = QueueCost(service_ms=SERVICE_MS, concurrency=WORKERS).price(load)
    relays = dict.fromkeys(NAMES[1:], backend)
    while True:
        targets = {
            name: Target(rank * RTT_STEP_MS, price_ms, load, Model(SERVICE_MS, WORKERS), int(USE * WORKERS), now_ms())
            for rank, name in enumerate(NAMES)
        }
        forwarder.steer(Steering(Plan(NAMES[0], FRACTIONS, targets, 2 * load), relays, limit=2 * WORKERS))
        await asyncio.sleep(MEASURE_INTERVAL_S)


if __name__ == "__main__":
    uvloop.run(serve(sys.argv[1], *map(int, sys.argv[2:])))
