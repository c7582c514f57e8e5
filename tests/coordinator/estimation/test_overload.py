import pytest

from tests.coordinator.estimation.rig import Rig


@pytest.mark.parametrize(("kind", "per_second", "seconds"), [("pool", 80, 20), ("pool", 48, 50), ("cores", 80, 90)])
def test_lasting_overload_is_shed_and_throughput_stays_at_capacity(kind, per_second, seconds):
    rig = Rig(kind, 4)
    rig.offer(20, 5, 100)
    rig.offer(per_second, seconds, 100)
    assert rig.estimate.limit is not None
    rig.offer(per_second, 90 if kind == "cores" else 20, 100)
    jobs = rig.offer(per_second, 20, 100)
    rig.offer(10, 20, 100)
    served = [job for job in jobs if not job.shed]
    assert len(served) == pytest.approx(40 * 20, rel=0.1)
    assert sorted(job.latency_ms for job in served)[len(served) * 9 // 10] < (25_000 if kind == "cores" else 9000)
    assert rig.estimate.limit is None


def test_a_burst_that_waits_for_long_is_not_shed():
    rig = Rig("pool", 4)
    rig.offer(20, 10, 100)
    jobs = rig.offer(400, 3, 100) + rig.offer(20, 60, 100)
    assert max(job.latency_ms for job in jobs) > 20_000
    assert all(estimate.limit is None for estimate in rig.history)


@pytest.mark.parametrize("distribution", ["constant", "exponential", "heavy"])
def test_a_server_that_fills_up_with_long_requests_is_not_overloaded(distribution):
    rig = Rig("unlimited", 0)
    rig.offer(50, 5, 5)
    rig.offer(20, 120, 40_000, distribution)
    assert rig.balancer.in_flight > 400
    assert all(estimate.limit is None for estimate in rig.history)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("before", "after"), [(8, 15), (5, 20), (40, 40)])
def test_a_limit_from_a_slowdown_refuses_nothing_ten_seconds_after_the_recovery(seed, before, after):
    rig = Rig("unlimited", 0, seed)
    rig.offer(before, 10, 1000, "constant")
    for second in range(40):
        rig.offer(before, 1, 1000 + 300 * second, "constant")
    jobs = rig.offer(after, 40, 1000, "constant")
    assert any(estimate.limit for estimate in rig.history)
    assert not any(job.shed for job in jobs[10 * after :])
    assert rig.estimate.limit is None
