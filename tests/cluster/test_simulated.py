"""The shares, latency and reaction times that the tests of real daemons leave out, on virtual time.

Three sites serve 80 requests a second each. One peer of the hot site is near, and the other far.
"""

import statistics

import pytest

from nearload.lab.bench.latency.daemons import NearloadPolicy
from nearload.lab.bench.latency.scenes import Scene, ScenePhase, Topology
from nearload.lab.simulator.host import Host
from tests.scenes import play_noting_plans
from tests.worlds import cluster, holds, row

RTT_MS = [[0, 12, 160], [12, 0, 160], [160, 160, 0]]
CALM_MS, SETTLED_MS, END_MS = 4000, 12_000, 20_000


@pytest.mark.parametrize("seed", range(3))
def test_a_calm_site_stays_local_and_a_hot_one_follows_a_plan_that_spills_to_the_near_site(seed):
    phases = [ScenePhase(0, [0.25, 0, 0], [1] * 3), ScenePhase(CALM_MS, [1.5, 0, 0], [1] * 3)]
    scene = Scene("spill", Topology("abc", [4] * 3, RTT_MS), 50, "constant", 0, END_MS, phases)
    played, planned = play_noting_plans(scene, NearloadPolicy("relieved", seed), seed)
    assert not any(request.failed for request in played)
    assert statistics.fmean(request.site == 0 for request in played if request.at_ms < CALM_MS) > 0.95
    assert min(request.at_ms for request in played if planned[request].get("1", 0) > 0.25) < CALM_MS + 3000
    settled = [request for request in played if request.at_ms > SETTLED_MS]
    for site in range(3):
        assert abs(statistics.fmean((each.site == site) - planned[each].get(str(site), 0) for each in settled)) < 0.05
    assert statistics.fmean(request.latency_ms for request in settled) < 100


def test_a_selfish_site_splits_its_load_almost_evenly_with_the_near_site():
    world = cluster(Host("hot", rate=110, settings={"strategy": "selfish"}), "near", "far", rtt=RTT_MS)
    world.run(10_000)
    assert holds(world, lambda: 0.4 < row(world, "hot")["near"] < 0.55, 3000)


def test_the_share_of_a_crashed_site_moves_to_the_far_one_and_returns_within_ten_seconds_of_its_restart():
    world = cluster(Host("hot", rate=110), "near", "far", rtt=RTT_MS)
    assert world.run_until(lambda: row(world, "hot").get("near", 0) > 0.35, 5000)
    world.crash("near")
    assert world.run_until(lambda: "near" not in row(world, "hot") and row(world, "hot").get("far", 0) > 0.25, 3000)
    world.start("near")
    assert world.run_until(lambda: row(world, "hot").get("near", 0) > 0.35, 10_000)
