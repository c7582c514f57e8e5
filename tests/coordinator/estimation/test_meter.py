import random

import numpy as np
import pytest

from coordinator.estimation.counters import Counters
from coordinator.estimation.meter import Meter
from coordinator.estimation.service_log import BUCKETS, ServiceTotals
from tests.coordinator.estimation.rig import Rig


class Feed:
    """Readings about 100 ms apart, of traffic whose count and durations come from the given functions."""

    def __init__(self, count, duration=lambda requests, mean_ms: requests * mean_ms):
        self.meter, self.count, self.duration, self.rng = Meter(4), count, duration, random.Random(0)
        self.now_ms = self.requests = self.service_ms = self.lag_ms = 0.0

    def run(self, seconds, per_second, service_ms=50.0):
        estimates = []
        for _ in range(round(10 * seconds)):
            elapsed_ms = self.rng.uniform(70, 130)
            requests = self.count(per_second * elapsed_ms / 1000)
            self.now_ms += elapsed_ms
            self.requests += requests
            self.service_ms += self.duration(requests, service_ms)
            total = self.requests
            service = ServiceTotals(int(total), total, self.service_ms, time_at=(BUCKETS == 1) * self.service_ms)
            counters = Counters(int(total), total, service=service)
            estimates.append(self.meter.update(counters, self.now_ms, 5000, self.lag_ms))
        return estimates


def poisson(seed):
    rng = np.random.default_rng(seed)
    return Feed(lambda mean: int(rng.poisson(mean)), lambda count, mean_ms: float(rng.gamma(count, mean_ms)))


def test_noise_free_input_is_followed_exactly_and_has_no_noise():
    feed = Feed(float)
    feed.run(3, 80)
    after = feed.run(0.4, 88, service_ms=55)[-1]
    assert (after.demand, after.service_ms) == pytest.approx((0.088, 55))
    assert after.noise < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_poisson_traffic_gives_steady_estimates_and_a_step_shows_within_half_a_second(seed):
    feed = poisson(seed)
    for estimate in feed.run(60, 80)[200:]:
        assert (estimate.demand, estimate.service_ms) == pytest.approx((0.08, 50), rel=0.08)
    assert feed.run(0.5, 320)[-1].demand == pytest.approx(0.32, rel=0.25)
    assert feed.run(0.7, 320, service_ms=200)[-1].service_ms == pytest.approx(200, rel=0.25)


def test_noise_is_about_the_true_error():
    ends = [poisson(seed).run(10, 80)[-1] for seed in range(40)]
    error = np.std([estimate.demand * estimate.service_ms / 4 for estimate in ends])
    assert 0.7 < np.median([estimate.noise for estimate in ends]) / error < 1.6


@pytest.mark.parametrize(("per_second", "seconds"), [(200, 1.5), (3, 8), (0.2, 32)])
def test_demand_falls_to_exactly_zero(per_second, seconds):
    feed = poisson(1)
    assert feed.run(40, per_second)[-1].demand > 0
    assert feed.run(seconds, 0)[-1].demand == 0


def test_a_lone_request_is_a_small_demand_and_a_crowd_after_silence_a_large_one():
    feed = Feed(round)
    feed.run(20, 0)
    assert 0 < feed.run(0.1, 10)[-1].demand < 0.0001
    assert feed.run(0.3, 200)[-1].demand == pytest.approx(0.2, rel=0.1)


def test_one_huge_request_takes_one_worker_and_is_not_a_slowdown():
    rig = Rig("pool", 8)
    rig.offer(80, 30, 50)
    rig.send(10_000)
    rig.offer(80, 15, 50)
    assert all(estimate.service_ms < 56 and estimate.curve.concurrency == 8 for estimate in rig.history[-150:])


@pytest.mark.parametrize("concurrency", [4, None])
def test_a_pause_of_the_site_is_not_service_time(concurrency):
    feed = Feed(round)
    feed.meter = Meter(concurrency)
    feed.run(5, 80)
    feed.now_ms += 10_000
    for _ in range(3):
        feed.service_ms += 10_000
        feed.run(0.1, 80)
    assert feed.run(2, 80)[-1].service_ms == pytest.approx(50)
    assert feed.run(3, 80, service_ms=200)[-1].service_ms > 150


def test_an_idle_site_forgets_that_it_was_slow():
    feed = poisson(3)
    assert feed.run(0.3, 0)[-1].service_ms is None
    feed.run(5, 80, service_ms=500)
    assert feed.run(20, 0)[-1].service_ms > 400
    assert feed.run(15, 0)[-1].service_ms is None
    assert feed.run(1, 80)[-1].service_ms < 80


def test_a_repeated_poll_is_not_silence():
    meter = Meter(4)
    for tick in range(50):
        polled_ms = tick // 5 * 500.0
        estimate = meter.update(
            Counters(arrivals=int(polled_ms), demand=polled_ms, read_at_ms=polled_ms), tick * 100.0, 5000
        )
        assert tick < 5 or estimate.demand == pytest.approx(1)


def test_nothing_is_learnt_from_times_that_a_lagging_event_loop_took():
    feed = Feed(round)
    feed.run(5, 80)
    feed.lag_ms = 300
    assert feed.run(5, 80, service_ms=900)[-1].service_ms == pytest.approx(50)
    feed.lag_ms = 0
    assert feed.run(3, 80, service_ms=200)[-1].service_ms > 150


def test_long_requests_give_a_rough_service_time_before_any_has_ended():
    rig = Rig("pool", 8)
    rig.offer(5, 2, 6000, "constant")
    assert rig.estimate.service_ms is None
    assert 3000 < rig.estimate.early_service_ms < 12_000


def test_a_daemon_that_lags_from_its_start_still_gets_a_service_time():
    feed = Feed(round)
    feed.lag_ms = 300
    assert feed.run(1, 80)[-1].service_ms == pytest.approx(50)
