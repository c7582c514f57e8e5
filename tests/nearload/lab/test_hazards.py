"""Backends, links and clients that a queueing model does not expect, through simulated daemons that start cold.

The yardsticks are least connections, which is told the true sizes, and staying local. Every seed must pass.
"""

import statistics
from dataclasses import replace

import pytest

from nearload.lab.bench.latency.baselines import Direct, LeastConnections
from nearload.lab.bench.latency.daemons import NearloadPolicy
from nearload.lab.bench.latency.engine import play
from nearload.lab.bench.latency.scenes import ScenePhase, SceneRequest, Topology, Traffic, make_scene
from tests.scenes import mean_ms, relayed, scene_of

pytestmark = [
    pytest.mark.parametrize("mode", ["adaptive", "relieved"]),
    pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.system)]),
]
BEHIND_LEAST_CONNECTIONS = {"adaptive": 1.05, "relieved": 1.15}


def beside(baseline, scene, mode, seed, **options):
    requests = scene.requests(seed)
    return play(scene, requests, NearloadPolicy(mode, seed, **options)), play(scene, requests, baseline)


def errors(played, since_s=0):
    return statistics.fmean(request.failed for request in played if request.at_ms >= 1000 * since_s)


@pytest.mark.parametrize(
    "scene",
    [
        pytest.param(scene_of("early-head", [4] * 3, 2000, 60, distribution="constant"), id="early heads"),
        pytest.param(scene_of("early-head", [4] * 3, 60_000, 1800, distribution="constant"), id="streams of a minute"),
        pytest.param(scene_of("early-head", [32] * 3, 6000, 90, "batching", distribution="constant"), id="batching"),
        pytest.param(scene_of("not-found", [2] * 3, 200, 12, distribution="constant"), id="slow 404s"),
        pytest.param(scene_of("resized", [16] * 3, 200, 8), id="resized"),
        pytest.param(scene_of("slowdown", [4] * 3, 100, 10), id="slowed down"),
    ],
)
def test_never_far_behind_least_connections(seed, mode, scene):
    played, least = beside(LeastConnections(), scene, mode, seed)
    assert not errors(played)
    assert mean_ms(played) < BEHIND_LEAST_CONNECTIONS[mode] * mean_ms(least)


def test_a_site_that_suddenly_seems_a_hundred_times_quicker_is_not_flooded_when_that_ends(seed, mode):
    scene = scene_of("calm", [4] * 3, 1000, 45)
    calm = scene.phases[0]
    phases = [calm, calm._replace(from_ms=10_000, slowdown=[1, 0.01, 1]), calm._replace(from_ms=25_000)]
    played, least = beside(LeastConnections(), replace(scene, phases=phases), mode, seed)
    assert mean_ms(played, 25) < 1.15 * mean_ms(least, 25)


def test_a_written_concurrency_holds_behind_early_heads(seed, mode):
    scene, nearload = scene_of("early-head", [4] * 3, 2000, 20), NearloadPolicy(mode, seed, told=True)
    at_backends, accept = [], nearload.on_request
    nearload.on_request = lambda *call: (accept(*call), at_backends.append(nearload.sites[0].in_flight))
    play(scene, scene.requests(seed), nearload)
    assert max(at_backends) == 4


@pytest.mark.parametrize(
    "scene",
    [
        pytest.param(
            replace(scene_of("calm", [4] * 3, 100, 5), phases=[ScenePhase(0, [0.25] * 3, [1] * 3)]), id="cold"
        ),
        pytest.param(scene_of("slow-uploads", [4] * 3, 20, 6, "unlimited"), id="slow uploads"),
    ],
)
def test_sites_that_can_carry_their_load_are_no_slower_than_staying_local(seed, mode, scene):
    played, direct = beside(Direct(), scene, mode, seed)
    quick, direct_quick = ([each for each in run if not each.upload_ms] for run in (played, direct))
    assert mean_ms(quick) < max(1.03 * mean_ms(direct_quick), mean_ms(direct_quick) + 1)


@pytest.mark.parametrize("name", ["large-responses", "large-uploads"])
def test_a_thin_link_is_not_flooded(seed, mode, name):
    """Only a relay can show that a link is thin, so the first few are the price of finding out."""
    played, direct = beside(Direct(), scene_of(name, [2, 2], 200, 40), mode, seed)
    assert mean_ms(played) < 1.15 * mean_ms(direct)
    assert relayed(played) < 0.04


@pytest.mark.parametrize("name", ["hung-site", "silent-link"])
def test_a_site_that_never_responds_is_ejected_within_15_seconds(seed, mode, name):
    scene, nearload = scene_of(name, [4] * 3, 200, 40), NearloadPolicy(mode, seed)
    played, least = (play(scene, scene.requests(seed), each) for each in (nearload, LeastConnections()))
    assert errors(played, scene.phases[1].from_ms / 1000 + 15) < 0.05
    ejected_by = {daemon.number for daemon in nearload.daemons if daemon.control.default.ejected == ["1"]}
    assert ejected_by >= ({0, 1} if name == "hung-site" else {0})
    assert errors([each for each in played if each.origin != 1]) <= errors([each for each in least if each.origin != 1])


def test_a_quiet_site_ejects_one_that_fails_everything_within_30_requests_to_it(seed, mode):
    scene = scene_of("calm", [1, 1], 2000, 600)
    scene = replace(scene, phases=[scene.phases[0]._replace(broken=[0])])
    played = play(scene, [SceneRequest(3000.0 * n, 0, 400) for n in range(200)], NearloadPolicy(mode, seed))
    assert sum(request.failed for request in played[:100]) < 30
    assert errors(played[100:]) < 0.05


def test_a_peer_that_refuses_at_once_wins_no_race_of_replicas_and_is_ejected(seed, mode):
    scene = scene_of("calm", [8, 8], 100, 8)
    scene = replace(scene, phases=[ScenePhase(0, [0.2, 0], [1, 1], broken=[1])], traffic=Traffic(idempotent=True))
    nearload = NearloadPolicy(mode, seed, settings={"replicas": 2})
    assert not errors(play(scene, scene.requests(seed), nearload))
    assert nearload.daemons[0].control.default.ejected == ["1"]


def test_backends_that_refuse_when_full_fail_as_few_requests_as_under_least_connections(seed, mode):
    played, least = beside(LeastConnections(), scene_of("refusing", [4] * 3, 200, 30), mode, seed)
    assert errors(played) < errors(least) + 0.015


@pytest.mark.parametrize(("demand", "least", "most"), [(0.5, 0, 0.05), (1.5, 0.3, 0.7)])
def test_a_penalty_keeps_requests_in_their_zone_unless_it_is_overloaded(seed, mode, demand, least, most):
    zones = Topology("abc", [4] * 3, [[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    scene = make_scene("calm", zones, 100, "exponential", 0, 10_000)
    scene = replace(scene, phases=[ScenePhase(0, [demand, 0.5, 0.5], [1] * 3)])
    played = play(scene, scene.requests(seed), NearloadPolicy(mode, seed, settings={"penalty_ms": 300}))
    assert least <= relayed([each for each in played if each.origin == 0 and each.at_ms > 3000]) < most
    assert mean_ms(played, 3) < 400
