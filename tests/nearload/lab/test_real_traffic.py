"""Common kinds of traffic through simulated daemons, which start cold with nothing configured, in both routing modes.

The mode "relieved" is `routing = "fractions"` with its defaults.
"""

import random
import statistics
from collections import Counter
from dataclasses import replace

import pytest

from nearload.lab.bench.latency.baselines import Direct, First, LeastConnections
from nearload.lab.bench.latency.daemons import NearloadPolicy
from nearload.lab.bench.latency.engine import play
from nearload.lab.bench.latency.scenes import SceneRequest
from nearload.lab.traffic.workers import WorkerPool
from tests.scenes import RTT_MS, mean_ms, play_noting_plans, relayed, scene_of

pytestmark = pytest.mark.parametrize("mode", ["adaptive", "relieved"])


def run(scene, mode, requests=None):
    """Play through nearload, and with no balancer. nearload may fail no request that would not have failed anyway."""
    requests = sorted(requests or scene.requests(7))
    played, direct = play(scene, requests, NearloadPolicy(mode, 7)), play(scene, requests, Direct())
    assert [request.failed for request in played] == [request.failed for request in direct]
    return played, direct


def best_ms(scene, since_s=0):
    """The mean latency of the better of two baselines."""
    return min(mean_ms(play(scene, scene.requests(7), each), since_s) for each in (LeastConnections(), First()))


def test_quick_requests_stay_local_when_slow_ones_join_them(mode):
    played, direct = run(scene_of("new-mix", [32, 4, 4], 500, 30, "unlimited"), mode)
    quick = [request for request in played if request.work_ms < 10]
    assert relayed(quick) < 0.01
    assert mean_ms(quick) < 6 and mean_ms(played) < 1.01 * mean_ms(direct)


def test_hundreds_of_long_polls_after_ordinary_traffic(mode):
    scene = scene_of("calm", [2, 2], 20, 30, "unlimited")
    polls = [SceneRequest(5000 + 10 * number, 0, 20_000) for number in range(300)]
    played, direct = run(scene, mode, scene.requests(7) + polls)
    pages, direct_pages = ([request for request in each if request.work_ms < 20_000] for each in (played, direct))
    assert mean_ms(pages) < mean_ms(direct_pages) + 1


def test_long_polls_that_use_no_worker_leave_a_pool_to_the_pages(mode, monkeypatch):
    run_on_a_worker = WorkerPool.run

    def run_or_hold(pool, work_ms, on_done):
        if work_ms >= 20_000:
            pool._clock.after(work_ms, on_done)
        else:
            run_on_a_worker(pool, work_ms, on_done)

    monkeypatch.setattr(WorkerPool, "run", run_or_hold)
    scene = scene_of("calm", [4, 4], 50, 25)
    played, direct = run(scene, mode, scene.requests(7) + [SceneRequest(4000 + n, 0, 20_000) for n in range(20)])
    pages, direct_pages = ([request for request in each if request.work_ms < 20_000] for each in (played, direct))
    assert mean_ms(pages) < mean_ms(direct_pages) + RTT_MS[0][1] / 2


def test_a_burst_of_long_requests_and_another_after_a_pause(mode):
    scene = scene_of("calm", [1, 1, 1], 20, 60, "unlimited")
    bursts = [SceneRequest(start_ms + number, 0, 2000) for start_ms in (5000, 50_000) for number in range(400)]
    played, _ = run(scene, mode, [each for each in scene.requests(7) if each.at_ms < 4000] + bursts)
    assert max(request.latency_ms for request in played) < 2200


def test_a_hundred_streams_at_a_cold_server_that_can_batch_them(mode):
    scene = scene_of("calm", [128, 128, 128], 2000, 10, "batching")
    played, direct = run(scene, mode, [SceneRequest(1000 + 5 * number, 0, 2000) for number in range(100)])
    assert all(request.latency_ms < other.latency_ms + 100 for request, other in zip(played, direct, strict=True))


@pytest.mark.system
def test_batching_servers_with_one_site_hot_match_least_connections(mode):
    scene = scene_of("one-hot", [32, 32, 32], 1000, 120, "batching")
    played, _ = run(scene, mode)
    assert mean_ms(played, 30) < (1.05 if mode == "adaptive" else 1.12) * best_ms(scene, 30)


def test_a_rare_burst_at_single_workers_is_spread_at_once(mode):
    rng = random.Random(1)
    singles = [SceneRequest(2000.0 * n + rng.uniform(0, 500), site, 200) for n in range(20) for site in range(3)]
    bursts = [SceneRequest(at_ms + n, 0, 200) for at_ms in (15_000, 35_000) for n in range(10)]
    played, _ = run(scene_of("calm", [1, 1, 1], 200, 40), mode, singles + bursts)
    for at_ms, most in ((15_000, 8), (35_000, 6)):
        sites = Counter(request.site for request in played if at_ms <= request.at_ms < at_ms + 10)
        assert sites.total() == 10 and max(sites.values()) <= most


@pytest.mark.system
@pytest.mark.parametrize("pattern", ["bursts", "groups"])
def test_arrivals_in_bursts_or_in_groups(mode, pattern):
    scene = scene_of("calm", [8, 4, 8], 100, 50, pattern=pattern)
    played, _ = run(scene, mode)
    assert mean_ms(played, 15) < (1.05 if mode == "adaptive" else 1.12) * best_ms(scene, 15)


@pytest.mark.parametrize("work_ms", [50, 500])
def test_two_equal_sites_that_have_just_started(mode, work_ms):
    played, direct = run(scene_of("calm", [4, 4], work_ms, 20), mode)
    assert mean_ms(played) < 1.03 * mean_ms(direct)


def test_a_site_that_fails_everything_loses_its_share_and_gets_it_back(mode):
    scene = scene_of("broken-site", [4, 8, 8], 50, 24)
    # Without users of its own, the broken site cannot find the fault itself.
    played = play(scene, [each for each in scene.requests(7) if each.origin != 1], NearloadPolicy(mode, 7))
    broken_ms, mended_ms = (phase.from_ms for phase in scene.phases[1:])

    def share(since_ms, until_ms):
        return statistics.fmean(
            request.site == 1 for request in played if not request.origin and since_ms <= request.at_ms < until_ms
        )

    assert share(2000, broken_ms) > 0.2
    assert 0 < share(broken_ms + 3000, mended_ms) < 0.03
    assert share(mended_ms + 5000, scene.end_ms) > 0.2


def test_a_path_that_fails_everywhere_moves_nothing(mode):
    played, direct = run(scene_of("bad-path", [8, 8, 8], 50, 15), mode)
    assert mean_ms(played) < 1.03 * mean_ms(direct)


@pytest.mark.system
@pytest.mark.parametrize(("name", "most"), [("calm", 1.03), ("one-hot", 1.08)])
def test_sites_that_all_wait_for_one_database(mode, name, most):
    """A site that makes most of the database's load mistakes the wait there for its own queue, and relays in vain."""
    played, direct = run(scene_of(name, [4, 4, 4], 50, 40, "database"), mode)
    assert mean_ms(played, 10) < most * mean_ms(direct, 10)


def test_in_steady_traffic_only_adaptive_routing_strays_from_the_plan(mode):
    scene = replace(scene_of("one-hot", [4, 8, 8], 50, 20), warm_up_ms=8000)
    played, planned = play_noting_plans(scene, NearloadPolicy(mode, 7), 7)
    played = [request for request in played if request.at_ms > scene.warm_up_ms]
    strays = [
        statistics.fmean(
            (request.site == site) - planned[request].get(str(site), 0)
            for request in played
            if request.origin == origin
        )
        for origin in range(3)
        for site in range(3)
    ]
    assert (max(map(abs, strays)) < 0.05) == (mode == "relieved")
