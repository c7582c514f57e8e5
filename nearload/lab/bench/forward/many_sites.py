"""A forwarder whose plan has 100 sites, so that routing can be timed without running 100 daemons.

The forwarder benchmark runs it as a process, with the arguments of `serve`. There is no control plane: the plan is made
up, and every peer's relay address is the benchmark's backend. The local site has workers for half of wrk's 64
connections, so both routing modes relay part of the requests.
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
"""The planned share of the requests for the local site, and for the five nearest peers."""
SERVICE_MS = 2.0
WORKERS = 32
UTILISATION = 0.8
RTT_STEP_MS = 0.25
"""Each site is this much farther away than the one before."""


async def serve(routing: str, port: int, relay_port: int, backend_port: int) -> None:
    backend = HostPort(HOST, backend_port)
    listeners = {"listen": f"{HOST}:{port}", "relay_listen": f"{HOST}:{relay_port}"}
    values = {"name": NAMES[0], "routing": routing, "backend": {"urls": [f"http://{backend}"]}, **listeners}
    forwarder = Forwarder(Config.model_validate(values), None)
    await forwarder.start()
    load = UTILISATION * WORKERS / SERVICE_MS
    price_ms = QueueCost(service_ms=SERVICE_MS, concurrency=WORKERS).price(load)
    relays = dict.fromkeys(NAMES[1:], backend)
    model, in_flight = Model(SERVICE_MS, WORKERS), int(UTILISATION * WORKERS)
    while True:  # a new plan at each measurement, as in a daemon, since taking one in is part of the cost
        targets = {
            name: Target(rank * RTT_STEP_MS, price_ms, load, model, in_flight, now_ms())
            for rank, name in enumerate(NAMES)
        }
        forwarder.steer(Steering(Plan(NAMES[0], FRACTIONS, targets, 2 * load), relays, limit=2 * WORKERS))
        await asyncio.sleep(MEASURE_INTERVAL_S)


if __name__ == "__main__":
    uvloop.run(serve(sys.argv[1], *map(int, sys.argv[2:])))
