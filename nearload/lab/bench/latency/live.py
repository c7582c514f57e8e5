"""Runs a scene on real processes.

The contenders play the same requests in rounds, few enough in each that they do not wait for each other's processor.
"""

import gc
import itertools
import json
import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from nearload.lab.bench.latency.peers import BROKEN_STATUS, PEERS
from nearload.lab.bench.latency.results import DIRECT, NEARLOAD_MODES, Completion, LatencyResult, result_of
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.bench.latency.testbed import LiveTestbed
from nearload.lab.rig.ports import HOST
from nearload.lab.rig.processes import ProcessFailed
from nearload.lab.traffic.backend import SETTINGS_PATH
from nearload.lab.traffic.load import DEFAULT_TIMEOUT_S, Arrival, Load, RequestRecord, summarise
from nearload.lab.traffic.workload import FAIL_HEADER

CONTENDERS = (DIRECT, *PEERS, *NEARLOAD_MODES)
CLUSTER_COST = 4
"""Five daemons take about the processor time of so many other contenders, each with its backends and load."""
STAGGER_MS = 200.0
"""Copies of a request leave up to this far apart. At one instant, they would wait for each other's processor."""
_FAILING = {FAIL_HEADER: "503"}


class LiveRun(NamedTuple):
    results: list[LatencyResult]
    lag_p99_ms: float
    """How late the load generator was, in the worst round. If this is more than a few ms, the machine was the limit."""


def rounds(names: Sequence[str], at_once: int) -> list[list[str]]:
    """As few as `at_once` allows, evenly filled. The first is the lightest, since the direct client joins it."""

    def cost(group: Sequence[str]) -> int:
        return sum(1 if name in PEERS else CLUSTER_COST for name in group)

    dearest_first = [name for name in reversed(CONTENDERS) if name in names and name != DIRECT]
    for count in itertools.count(1):
        groups: list[list[str]] = [[] for _ in range(count)]
        for name in dearest_first:
            min(groups, key=cost).append(name)
        if all(len(group) == 1 or cost(group) <= at_once for group in groups):
            break
    return sorted(groups, key=cost)


def run_live(scene: Scene, seed: int, names: Sequence[str], at_once: int) -> LiveRun:
    requests, runs = scene.requests(seed), []
    with ExitStack() as whole_run:
        # An overloaded site takes as long again to answer its direct clients, so no round waits for those.
        direct = [_Round(scene, requests, seed, [DIRECT], whole_run)] if DIRECT in names else []
        for number, balancers in enumerate(rounds(names, at_once)):
            with ExitStack() as stack:
                playing = _Round(scene, requests, seed, balancers, stack)
                # A collection of this many objects would stall the generator for tens of ms.
                gc.disable()
                stack.callback(gc.enable)
                for each in [playing] if number else [playing, *direct]:
                    each.start()
                runs.append(playing.finish())
        runs += [each.finish() for each in direct]
    results = [result for run in runs for result in run.results]
    results.sort(key=lambda result: CONTENDERS.index(result.balancer))
    return LiveRun(results, max(run.lag_p99_ms for run in runs))


class _Round:
    def __init__(
        self, scene: Scene, requests: Sequence[SceneRequest], seed: int, names: Sequence[str], stack: ExitStack
    ) -> None:
        self._scene, self._requests, self._seed, self._stack = scene, requests, seed, stack
        self._testbed = LiveTestbed(scene, requests, names, stack)
        self._arrivals: dict[str, list[Arrival]] = {}
        self._changes: list[Arrival] = []
        for name in names:
            late_ms, urls = random.Random(f"{seed} {name}").uniform(0, STAGGER_MS), self._testbed.urls[name]
            self._arrivals[name] = [
                Arrival((at_ms + late_ms) / 1000, urls[origin], work_ms, headers=_FAILING if fails else None)
                for at_ms, origin, work_ms, fails, _ in requests
            ]
            self._changes += _changes(scene, self._testbed.backends[name], late_ms)
        everything = [*self._changes, *(arrival for own in self._arrivals.values() for arrival in own)]
        self._load = Load(everything, DEFAULT_TIMEOUT_S + scene.end_ms / 1000)

    def start(self) -> None:
        self._stack.enter_context(self._load)

    def finish(self) -> LiveRun:
        records, scene, results = self._load.wait(), self._scene, []
        record_of = {id(record.arrival): record for record in records}
        if failures := summarise(record_of[id(change)] for change in self._changes).failures:
            raise ProcessFailed(f"a backend did not take the scene's settings: {', '.join(failures)}")
        for name, own in self._arrivals.items():
            site_of = {str(port): site for site, port in enumerate(self._testbed.backends[name])}
            pairs = zip(self._requests, own, strict=True)
            answers = (_answer(scene, request, record_of[id(arrival)], site_of) for request, arrival in pairs)
            results.append(result_of(scene, name, self._seed, answers))
        return LiveRun(results, summarise(records, scene.warm_up_ms / 1000).lag_p99_ms or 0.0)


def _changes(scene: Scene, backends: Sequence[int], late_ms: float) -> Iterator[Arrival]:
    """The requests that slow, break and mend the backends."""
    for site, port in enumerate(backends):
        url, before = f"http://{HOST}:{port}{SETTINGS_PATH.decode()}", {"slowdown": 1.0, "fail_status": 0}
        for phase in scene.phases:
            settings = {"slowdown": phase.slowdown[site], "fail_status": BROKEN_STATUS * (site in phase.broken)}
            if settings != before:
                yield Arrival((phase.from_ms + late_ms) / 1000, url, method="POST", body=json.dumps(settings).encode())
            before = settings


def _answer(scene: Scene, request: SceneRequest, record: RequestRecord, site_of: dict[str, int]) -> Completion:
    if not record.ok or record.site not in site_of:
        return Completion(request, None, 0.0)
    phase = next(phase for phase in reversed(scene.phases) if phase.from_ms <= request.at_ms)
    return Completion(request, record.latency_ms, request.work_ms * phase.slowdown[site_of[record.site]])
