import statistics

import pytest

from coordinator.estimation.capacity import COLD_ADMIT, COLD_CONCURRENCY
from coordinator.estimation.counters import Counters
from coordinator.estimation.sampling import Sampler
from tests.coordinator.estimation.rig import Cores, Pool, Rig, unlimited

SEEDS = range(5)
BACKENDS = [
    (Pool, 1, 20, "exponential"),
    (Pool, 4, 50, "constant"),
    (Pool, 4, 50, "exponential"),
    (Pool, 64, 200, "exponential"),
    (Cores, 2, 20, "constant"),
    (Cores, 4, 50, "exponential"),
]


def typical_error(rigs):
    return statistics.median(abs(rig.estimate.concurrency / rig.backend.workers - 1) for rig in rigs)


@pytest.mark.parametrize("polled", [False, True])
@pytest.mark.parametrize(("kind", "workers", "work_ms", "distribution"), BACKENDS)
def test_it_is_within_a_quarter_after_ten_seconds_of_saturation(kind, workers, work_ms, distribution, polled):
    rigs = [Rig(kind(workers), work_ms, distribution, seed, polled) for seed in SEEDS]
    busy = [rig.offer(1.5 * workers, 10) for rig in rigs]
    assert typical_error(rigs) <= 0.25
    assert statistics.fmean(busy) > 0.85 * workers


@pytest.mark.parametrize("kind", [Pool, Cores])
@pytest.mark.parametrize("later", [4, 16])
def test_it_follows_a_backend_that_halves_or_doubles(kind, later):
    rigs = [Rig(kind(8), seed=seed) for seed in SEEDS]
    for rig in rigs:
        rig.offer(12, 10)
        rig.backend.workers = later
        rig.offer(1.5 * later, 10)
        assert rig.estimate.concurrency / rig.estimate.service_ms == pytest.approx(later / 50, rel=0.2)
    assert typical_error(rigs) <= 0.25


@pytest.mark.parametrize("seed", range(100, 104))
def test_a_change_during_a_dip_does_not_leave_it_on(seed):
    rig = Rig(Pool(4), distribution="constant", seed=seed)
    for workers in (4, 8, 4):
        rig.backend.workers = workers
        rig.offer(1.5 * workers, 10)
    assert rig.estimate.concurrency <= 6
    assert rig.estimate.admit > 8


@pytest.mark.parametrize("polled", [False, True])
def test_lasting_overload_keeps_throughput_at_capacity_and_the_backlog_out_of_the_backend(polled):
    rig = Rig(Pool(4), distribution="constant", polled=polled)
    rig.offer(8, 10)
    assert rig.offer(8, 120) > 0.99 * 4
    assert rig.refused > 0
    assert max(estimate.admit for estimate in rig.history[100:]) <= 16


@pytest.mark.parametrize("polled", [False, True])
@pytest.mark.parametrize("distribution", ["constant", "exponential"])
def test_a_server_without_a_limit_is_not_held_back(distribution, polled):
    rig = Rig(unlimited(), 200, distribution, polled=polled)
    for at_once in (30, 150):
        rig.offer(at_once, 5)
        assert rig.offer(at_once, 5) > 0.93 * at_once
        assert rig.queued == rig.refused == 0
        assert rig.estimate.concurrency >= at_once


def test_ordinary_traffic_shows_the_knee_without_a_dip():
    rig = Rig(Pool(8))
    rig.offer(6, 30)
    assert (rig.estimate.concurrency, rig.estimate.settled) == (8, True)
    assert min(estimate.admit for estimate in rig.history) > 8


def test_a_site_that_was_never_busy_is_offered_load_step_by_step():
    rig = Rig(Pool(64))
    rig.offer(0, 5)
    cold = rig.estimate
    assert (cold.concurrency, cold.admit, cold.settled, cold.service_ms) == (COLD_CONCURRENCY, COLD_ADMIT, False, None)
    for _ in range(2):
        offered = 0.7 * rig.estimate.concurrency
        rig.offer(offered, 1)
        assert offered / 0.7 < rig.estimate.concurrency < 8 * offered


def test_an_idle_spell_keeps_the_concurrency():
    rig = Rig(Pool(8), distribution="constant")
    rig.offer(7, 10)
    rig.offer(0, 40)
    assert (rig.estimate.concurrency, rig.estimate.service_ms) == (8, None)
    rig.offer(1, 2)
    assert rig.estimate.service_ms == pytest.approx(50)
    assert rig.estimate.concurrency >= 8


@pytest.mark.parametrize("polled", [False, True])
def test_a_site_that_starts_under_a_flood_and_is_then_shunned_does_not_stay_slow(polled):
    for seed in range(20):
        rig = Rig(Pool(8), 100, seed=seed, polled=polled)
        rig.offer(20, 0.4)
        rig.offer(0, 2)
        assert rig.estimate.service_ms is None or rig.estimate.service_ms < 250


def test_a_large_site_that_only_gets_bursts_starts_cold_again_just_once():
    rig = Rig(unlimited(), 200, "constant")
    for _ in range(3):
        rig.offer(25, 0.6)
        rig.offer(0, 1)
    assert rig.estimate.concurrency >= 25
    assert rig.estimate.service_ms == pytest.approx(200, rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_from_totals_alone_the_calm_after_a_surge_is_not_credited_to_the_surge(seed):
    rig = Rig(Pool(16), 20, seed=seed, polled=True)
    for _ in range(8):
        rig.offer(22, 0.5)
        rig.offer(8, 1.5)
    assert max(estimate.concurrency / estimate.service_ms for estimate in rig.history[40:]) < 1.5 * 16 / 20


@pytest.mark.parametrize(("state", "level"), [({"health": 0.25}, 2), ({"health": 0.25, "backends_up": 0.25}, 8)])
def test_backends_that_are_out_scale_a_level_but_a_ramp_does_not(state, level):
    reading = Counters(completed=1, completed_work=1, service_ms=50, by_level={2: (1, 1, 50, 2500)}, **state)
    assert Sampler().sample(Counters(), reading, 100, 50, 4).keys() == {level}


def test_from_totals_alone_light_traffic_seldom_shows_a_knee_that_is_not_there():
    rigs = [Rig(Pool(200), 100, seed=seed, polled=True) for seed in range(30)]
    for rig in rigs:
        rig.offer(2, 12)
    assert sum(rig.estimate.settled for rig in rigs) <= len(rigs) / 4
