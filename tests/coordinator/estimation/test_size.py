"""What one site learns of each kind of backend. Every seed must pass."""

import pytest

from coordinator.model.server import Model
from tests.coordinator.estimation.rig import Rig

pytestmark = pytest.mark.parametrize("seed", range(2))


def capacity_per_s(rig):
    return 1000 * rig.estimate.curve.top_speed / rig.estimate.service_ms


@pytest.mark.parametrize(
    ("kind", "workers", "distribution", "pattern"),
    [
        ("pool", 1, "exponential", "poisson"),
        ("pool", 4, "constant", "poisson"),
        ("pool", 8, "heavy", "poisson"),
        ("pool", 8, "mixed", "poisson"),
        ("pool", 4, "exponential", "bursts"),
        ("pool", 8, "exponential", "groups"),
        ("cores", 4, "exponential", "poisson"),
        ("cores", 8, "exponential", "bursts"),
    ],
)
def test_the_workers_and_the_capacity_of_a_busy_site(seed, kind, workers, distribution, pattern):
    rig = Rig(kind, workers, seed)
    jobs = rig.offer(0.8 * workers * 20, (320 if pattern == "bursts" else 160) / workers, 50, distribution, pattern)
    true_per_s = 1000 * workers * len(jobs) / sum(job.work_ms for job in jobs)
    assert rig.estimate.settled and rig.estimate.curve.concurrency == pytest.approx(workers, rel=0.3)
    assert capacity_per_s(rig) == pytest.approx(true_per_s, rel=0.3 if pattern == "groups" else 0.15)


@pytest.mark.parametrize(("kind", "workers"), [("pool", 4), ("pool", 200), ("cores", 8)])
def test_a_site_that_starts_under_a_flood_learns_its_capacity(seed, kind, workers):
    rig = Rig(kind, workers, seed)
    rig.offer(1.5 * workers * 10, 4, 100)
    assert capacity_per_s(rig) == pytest.approx(workers * 10, rel=0.3)


@pytest.mark.parametrize(
    ("distribution", "pattern"), [("exponential", "poisson"), ("mixed", "poisson"), ("constant", "bursts")]
)
def test_a_server_with_no_limit_is_taken_to_cope_with_more_than_it_gets(seed, distribution, pattern):
    rig = Rig("unlimited", 0, seed)
    rig.offer(100, 3, 2)
    rig.offer(100, 20, 200, distribution, pattern)
    assert capacity_per_s(rig) > 150
    assert all(estimate.limit is None for estimate in rig.history)


def test_workers_that_double_and_halve_are_followed(seed):
    rig = Rig("pool", 4, seed)
    for workers in (4, 8, 4):
        rig.pool.configure("pool", workers)
        rig.offer(0.85 * workers * 20, 15, 50)
        assert rig.estimate.curve.concurrency == workers


def test_an_idle_site_adopts_a_busy_peers_size_until_its_own_requests_refute_it(seed):
    busy, small = Rig("pool", 16, seed), Rig("pool", 2, seed)
    busy.offer(280, 5, 50)
    report = Model(50, busy.estimate.curve.concurrency, size_nats=busy.estimate.size_nats)
    small.meter.size.consult([report], 1)
    assert small.meter.size.concurrency == busy.estimate.curve.concurrency == 16
    busy.meter.size.consult([Model(50, 2, size_nats=small.meter.size.nats)], 1)
    assert busy.meter.size.concurrency == 16
    small.offer(35, 4, 50)
    assert small.estimate.curve.concurrency == 2


def test_failures_are_not_service(seed):
    rig = Rig("pool", 4, seed)
    rig.offer(200, 15, 50, "constant", failing=0.8)
    assert rig.estimate.service_ms == pytest.approx(50, rel=0.1)
