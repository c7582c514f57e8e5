"""Helpers for tests that play scenes of the latency simulation through simulated daemons."""

import statistics

from nearload.lab.bench.latency.engine import play
from nearload.lab.bench.latency.scenes import Topology, make_scene

RTT_MS = [[0, 20, 50], [20, 0, 40], [50, 40, 0]]


def scene_of(name, workers, work_ms, seconds, backend="pool", pattern="poisson", distribution="exponential"):
    topology = Topology("abc"[: len(workers)], workers, [row[: len(workers)] for row in RTT_MS[: len(workers)]])
    return make_scene(name, topology, work_ms, distribution, 0, 1000 * seconds, None, backend, pattern)


def mean_ms(played, since_s=0):
    return statistics.fmean(
        request.latency_ms for request in played if request.at_ms >= 1000 * since_s and not request.failed
    )


def relayed(played):
    return statistics.fmean(request.site != request.origin for request in played)


def play_noting_plans(scene, nearload, seed):
    """Returns the played requests, and for each the relay fractions that its origin had when it arrived."""
    planned, accept = {}, nearload.on_request

    def note_the_plan(request, client):
        planned[request] = nearload.daemons[request.origin].balancer.plan.fractions
        accept(request, client)

    nearload.on_request = note_the_plan
    return play(scene, scene.requests(seed), nearload), planned
