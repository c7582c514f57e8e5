"""Runs a scene on real processes.

All balancers run at the same time, each in front of its own copy of the backends and on the same requests. So whatever
else the machine does falls on all alike.
"""

import gc
import json
import random
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from nearload.lab.bench import programs
from nearload.lab.bench.latency.outcomes import ADAPTIVE, FRACTIONS, Answer, Outcome, outcome_of
from nearload.lab.bench.latency.peers import PEERS, Layout
from nearload.lab.bench.latency.scenes import Request, Scene
from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import HOST, Ports, accepts, allow_many_sockets
from nearload.lab.rig.processes import Process
from nearload.lab.rig.services import Relays
from nearload.lab.traffic.backend import SETTINGS_PATH
from nearload.lab.traffic.load import Arrival, Load, Record, summarise

STAGGER_MS = 200.0
"""Copies of a request leave up to this far apart. At one instant, they would wait for each other's processor."""


class LiveRun(NamedTuple):
    outcomes: list[Outcome]
    lag_p99_ms: float
    """How late the load generator was. If this is more than a few ms, the machine was the bottleneck."""


class _Stage:
    def __init__(self, scene: Scene, requests: Sequence[Request], balancers: Sequence[str], stack: ExitStack) -> None:
        allow_many_sockets()
        self._scene, self._requests, self._stack = scene, requests, stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nearload-")))
        self._ports = stack.enter_context(Ports())
        workers = scene.world.workers
        self.backends = {name: [self._ports.take() for _ in workers] for name in balancers}
        pools = [f"{port},{count}" for own in self.backends.values() for port, count in zip(own, workers, strict=True)]
        yard = Process([sys.executable, "-m", "nearload.lab.bench.latency.yard", *pools], self._folder / "backends.log")
        stack.enter_context(yard).wait_for(lambda: accepts(self.backends[balancers[-1]][-1]))
        self.urls: dict[str, list[str]] = {}
        clusters = [self._start_nearload(name) for name in balancers if name not in PEERS]
        self._start_peers([name for name in balancers if name in PEERS])
        for cluster in clusters:
            for site in cluster:
                site.wait_ready()
            cluster.wait_joined()

    def _start_nearload(self, routing: str) -> Cluster:
        """It is told nothing of workers, service time or distance."""
        sites = [SiteSpec(f"site-{n}", urls=[f"http://{HOST}:{port}"]) for n, port in enumerate(self.backends[routing])]
        cluster = Cluster(sites, rtt_ms=self._scene.world.rtt_ms, config={"routing": routing}, wait=False)
        self.urls[routing] = [site.url for site in self._stack.enter_context(cluster)]
        return cluster

    def _start_peers(self, names: Sequence[str]) -> None:
        links: list[tuple[str, str, float]] = []

        def way_to(port: int, rtt_ms: float) -> int:
            entrance = self._ports.take()
            links.append((f"{HOST}:{entrance}", f"{HOST}:{port}", rtt_ms / 2))
            return entrance

        for name in names:
            reach = [
                [port if site == origin else way_to(port, row[site]) for site, port in enumerate(self.backends[name])]
                for origin, row in enumerate(self._scene.world.rtt_ms)
            ]
            layout = Layout(self._scene, self._requests, [self._ports.take() for _ in reach], reach)
            proxy, write_config = PEERS[name]
            folder = self._folder / str(layout.listen[0])
            self._stack.enter_context(programs.start(proxy, write_config(layout), folder, layout.listen))
            self.urls[name] = [f"http://{HOST}:{port}" for port in layout.listen]
        self._stack.enter_context(Relays(links, self._folder / "relays.log"))

    def set_slowdown(self, factors: Sequence[float]) -> None:
        for ports in self.backends.values():
            for port, factor in zip(ports, factors, strict=True):
                fetch(
                    f"http://{HOST}:{port}{SETTINGS_PATH.decode()}", "POST", json.dumps({"slowdown": factor}).encode()
                )


def run_live(scene: Scene, seed: int, peers: Sequence[str]) -> LiveRun:
    requests, balancers = scene.requests(seed), [*peers, FRACTIONS, ADAPTIVE]
    with ExitStack() as stack:
        stage, rng = _Stage(scene, requests, balancers, stack), random.Random(seed)
        arrivals = {}
        for name in balancers:
            late_ms, urls = rng.uniform(0, STAGGER_MS), stage.urls[name]
            arrivals[name] = [Arrival((at + late_ms) / 1000, urls[origin], work) for at, origin, work, _ in requests]
        # A collection of this many objects would stall the generator for tens of ms.
        gc.disable()
        stack.callback(gc.enable)
        load = stack.enter_context(Load(arrival for own in arrivals.values() for arrival in own))
        for before, phase in zip(scene.phases, scene.phases[1:], strict=False):
            if phase.slowdown != before.slowdown:
                time.sleep(max(0.0, phase.from_ms / 1000 - load.elapsed_s))
                stage.set_slowdown(phase.slowdown)
        records = load.wait()
    record_of = {id(record.arrival): record for record in records}
    outcomes = []
    for name, own in arrivals.items():
        site_of = {str(port): site for site, port in enumerate(stage.backends[name])}
        pairs = zip(requests, own, strict=True)
        answers = (_answer(scene, request, record_of[id(arrival)], site_of) for request, arrival in pairs)
        outcomes.append(outcome_of(scene, name, seed, answers))
    return LiveRun(outcomes, summarise(records, scene.warm_up_ms / 1000).lag_p99_ms or 0.0)


def _answer(scene: Scene, request: Request, record: Record, site_of: dict[str, int]) -> Answer:
    if not record.ok or record.site not in site_of:
        return Answer(request, None, 0.0)
    phase = next(phase for phase in reversed(scene.phases) if phase.from_ms <= request.at_ms)
    return Answer(request, record.latency_ms, request.work_ms * phase.slowdown[site_of[record.site]])
