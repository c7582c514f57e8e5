"""Plays a scene on real processes, for `nearload bench latency`.

A *contender* is a balancer under test: a mode of nearload, another proxy, or none ("direct"). All get the same
requests. They run in rounds, with few enough in each round that they do not compete for the processor. `testbed.py`
starts the processes of a round.
"""

import gc
import itertools
import json
import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from nearload.lab.bench.latency.proxies import BROKEN_STATUS, PROXIES
from nearload.lab.bench.latency.results import DIRECT, NEARLOAD_MODES, LatencyResult, PlayedRequest, result_of
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.bench.latency.testbed import LiveTestbed
from nearload.lab.rig.ports import HOST
from nearload.lab.rig.processes import ProcessFailed
from nearload.lab.traffic.backend import SETTINGS_PATH
from nearload.lab.traffic.load import DEFAULT_TIMEOUT_S, Arrival, Load, RequestRecord, summarise
from nearload.lab.traffic.workload import FAIL_HEADER

CONTENDERS = (DIRECT, *PROXIES, *NEARLOAD_MODES)
CLUSTER_COST = 4
"""A cluster of five daemons takes about as much processor time as this many other contenders."""
STAGGER_MS = 200.0
"""Each contender's requests are shifted by up to this much. Copies sent at one instant would compete for a core."""
_FAILING = {FAIL_HEADER: "503"}


class LiveRun(NamedTuple):
    """The result of each contender, and how far the machine can be trusted to have kept up."""

    results: list[LatencyResult]
    lag_p99_ms: float
    """How late the load generator sent requests, in the worst round. Above a few ms, the machine was the bottleneck."""


def rounds(names: Sequence[str], at_once: int) -> list[list[str]]:
    """Divide the contenders evenly into the fewest rounds that each cost at most `at_once`, or have one contender.

    "direct" is left out. It will run beside the first round, which is therefore the lightest.
    """

    def cost(group: Sequence[str]) -> int:
        return sum(1 if name in PROXIES else CLUSTER_COST for name in group)

    costliest_first = [name for name in reversed(CONTENDERS) if name in names and name != DIRECT]
    for count in itertools.count(1):
        groups: list[list[str]] = [[] for _ in range(count)]
        for name in costliest_first:
            min(groups, key=cost).append(name)
        if all(len(group) == 1 or cost(group) <= at_once for group in groups):
            break
    return sorted(groups, key=cost)


def run_live(scene: Scene, seed: int, names: Sequence[str], at_once: int) -> LiveRun:
    """Play the scene once through each contender in `names`."""
    requests = scene.requests(seed)
    runs = []
    with ExitStack() as whole_run:
        # With no balancer, an overloaded site works off its backlog long after the scene ends. No round waits for it.
        direct = [_Round(scene, requests, seed, [DIRECT], whole_run)] if DIRECT in names else []
        for number, balancers in enumerate(rounds(names, at_once)):
            with ExitStack() as stack:
                playing = _Round(scene, requests, seed, balancers, stack)
                # With so many requests in memory, a garbage collection would stall the load generator for tens of ms.
                gc.disable()
                stack.callback(gc.enable)
                for each in [playing, *direct] if number == 0 else [playing]:
                    each.start()
                runs.append(playing.finish())
        runs += [each.finish() for each in direct]
    results = [result for run in runs for result in run.results]
    results.sort(key=lambda result: CONTENDERS.index(result.balancer))
    return LiveRun(results, max(run.lag_p99_ms for run in runs))


class _Round:
    """Contenders that run at the same time, under one load generator. Their processes end with `stack`."""

    def __init__(
        self, scene: Scene, requests: Sequence[SceneRequest], seed: int, names: Sequence[str], stack: ExitStack
    ) -> None:
        self._scene, self._requests, self._seed, self._stack = scene, requests, seed, stack
        self._testbed = LiveTestbed(scene, requests, names, stack)
        self._arrivals: dict[str, list[Arrival]] = {}
        self._settings_changes: list[Arrival] = []
        for name in names:
            shift_ms = random.Random(f"{seed} {name}").uniform(0, STAGGER_MS)
            urls = self._testbed.urls[name]
            self._arrivals[name] = [
                Arrival((at_ms + shift_ms) / 1000, urls[origin], work_ms, headers=_FAILING if fails else None)
                for at_ms, origin, work_ms, fails, *_ in requests
            ]
            self._settings_changes += _settings_changes(scene, self._testbed.backends[name], shift_ms)
        everything = [*self._settings_changes, *(arrival for own in self._arrivals.values() for arrival in own)]
        self._load = Load(everything, DEFAULT_TIMEOUT_S + scene.end_ms / 1000)

    def start(self) -> None:
        self._stack.enter_context(self._load)

    def finish(self) -> LiveRun:
        """Wait for the last response, and reduce the records to results."""
        records = self._load.wait()
        record_of = {id(record.arrival): record for record in records}
        if failures := summarise(record_of[id(change)] for change in self._settings_changes).failures:
            raise ProcessFailed(f"a backend did not take the scene's settings: {', '.join(failures)}")
        results = []
        for name, arrivals in self._arrivals.items():
            site_of = {str(port): site for site, port in enumerate(self._testbed.backends[name])}
            pairs = zip(self._requests, arrivals, strict=True)
            played = (_played(self._scene, request, record_of[id(arrival)], site_of) for request, arrival in pairs)
            results.append(result_of(self._scene, name, self._seed, played))
        return LiveRun(results, summarise(records, self._scene.warm_up_ms / 1000).lag_p99_ms or 0.0)


def _settings_changes(scene: Scene, backends: Sequence[int], shift_ms: float) -> Iterator[Arrival]:
    """The requests to the backends' settings route that slow, break and repair them as the scene's phases say."""
    for site, port in enumerate(backends):
        url = f"http://{HOST}:{port}{SETTINGS_PATH.decode()}"
        before = {"slowdown": 1.0, "fail_status": 0}
        for phase in scene.phases:
            settings = {"slowdown": phase.slowdown[site], "fail_status": BROKEN_STATUS * (site in phase.broken)}
            if settings != before:
                yield Arrival((phase.from_ms + shift_ms) / 1000, url, method="POST", body=json.dumps(settings).encode())
            before = settings


def _played(scene: Scene, request: SceneRequest, record: RequestRecord, site_of: dict[str, int]) -> PlayedRequest:
    """`site_of` gives the site of a backend, by the name in that backend's responses."""
    played = PlayedRequest(request.at_ms, request.origin, request.work_ms, failed=True, latency_ms=record.latency_ms)
    if record.ok and record.site in site_of:
        phase = next(phase for phase in reversed(scene.phases) if phase.from_ms <= request.at_ms)
        played.failed = False
        played.service_ms = request.work_ms * phase.slowdown[site_of[record.site]]
    return played
