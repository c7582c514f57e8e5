import dataclasses
import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.model.costs import QueueCost
from coordinator.model.curve import BatchingCost, Curve
from coordinator.model.server import Model
from coordinator.routing.arrival_cost import ArrivalCost
from coordinator.routing.plan import Plan, Target
from coordinator.routing.queue_view import QueueView
from coordinator.routing.router import CHEAPEST_CANDIDATES, Router


def target(rtt_ms, utilisation=0.3, in_flight=0, limited=False, service_ms=100.0, workers=4):
    load = utilisation * workers / service_ms
    return Target(
        rtt_ms, QueueCost(service_ms, workers).price(load), load, Model(service_ms, workers), in_flight, 0.0, limited
    )


def router_for(fractions, demand=0.012, selfish=False, mode="adaptive", **targets):
    return Router(mode, Plan("local", fractions, targets, demand, selfish=selfish), random.Random(0))


def send(router, now_ms, in_flight):
    if (site := router.pick(now_ms, in_flight)) != "local":
        router.depart(site, now_ms)
    return site


def hear(router, site, now_ms, in_flight):
    view = router.depart(site, now_ms - 200)
    view.hear(now_ms, in_flight)
    view.arrive(now_ms, served=True)


@pytest.mark.parametrize(
    ("workers", "batching", "utilisation"),
    [(1, 0, 0.5), (4, 0, 0.05), (4, 0, 0.8), (64, 0, 0.2), (64, 0, 0.9), (256, 0, 0.97), (32, 0.05, 0.7)],
)
def test_the_mean_cost_of_an_arrival_is_the_price(workers, batching, utilisation):
    curve, in_flight = Curve(workers, batching), np.arange(workers + 3000.0)
    offered = utilisation * curve.top_speed
    logs = np.concatenate([[0], np.cumsum(np.log(offered / curve.speeds(in_flight[1:])))])
    chance = np.exp(logs - logs.max())
    costs = 1 + np.array(list(map(ArrivalCost(curve, utilisation).at, in_flight)))
    assert costs @ chance / chance.sum() == pytest.approx(BatchingCost(1, workers, batching).price(offered), rel=1e-3)
    assert np.diff(costs).min() > -1e-3


@pytest.mark.parametrize(("mode", "picks"), [("relieved", ["local", "local", "near"]), ("exact", ["local"] * 3)])
def test_fractions_pass_over_a_long_queue_unless_relief_is_off(mode, picks):
    router = router_for({"local": 1}, mode=mode, local=target(0), near=target(30))
    assert [router.pick(0, in_flight) for in_flight in (0, 2, 20)] == picks


def test_relief_gets_rarer_as_the_shares_drift_from_the_plan():
    router = router_for({"local": 1}, mode="relieved", local=target(0), near=target(30))
    picks = []
    for _ in range(200):
        picks += (router.pick(0, 6) for _ in range(10))
        router.follow(router._plan)
    assert picks[0] == "near"
    assert 0 < picks[1000:].count("near") / 1000 < 0.05
    assert router.pick(0, 60) == "near"


def test_requests_stay_while_a_worker_is_free_and_go_to_the_nearest_when_a_queue_forms():
    router = router_for({"local": 1}, local=target(0), near=target(30), far=target(150))
    assert [router.pick(0, in_flight) for in_flight in (0, 2, 6)] == ["local", "local", "near"]


def test_a_burst_is_spread_before_any_report_shows_it():
    router = router_for({"local": 1}, local=target(0), near=target(30), far=target(60))
    picks = Counter(send(router, 0, 50) for _ in range(12))
    assert picks["near"] >= picks["far"] >= 4


def test_a_response_that_reports_a_queue_turns_requests_away_until_it_can_have_drained():
    router = router_for({"local": 1}, local=target(0), near=target(30), far=target(90))
    hear(router, "near", 1000, 20)
    hear(router, "near", 990, 0)  # older news
    assert [router.pick(now_ms, 8, avoid=["local"]) for now_ms in (1001, 1300)] == ["far", "far"]
    hear(router, "near", 1400, 0)
    assert router.pick(1400, 8, avoid=["local"]) == "near"


def test_only_work_that_is_worth_the_way_travels():
    router = router_for({"local": 1}, local=target(0), far=target(300))
    assert [router.pick(0, 6, cost) for cost in (1, 20)] == ["local", "far"]


def test_a_limited_site_gets_no_more_than_its_share_and_none_without_one():
    sites = {"local": target(0), "capped": target(5, limited=True), "ramping": target(5, limited=True)}
    router = router_for({"local": 0.9, "capped": 0.1}, **sites)
    picks = Counter(router.pick(100.0 * request, 30) for request in range(1000))
    assert 95 <= picks["capped"] <= 102
    assert "ramping" not in picks


def test_a_draining_local_site_gets_nothing_though_it_is_idle():
    router = router_for(
        {"peer": 1}, local=target(0, utilisation=0, limited=True), peer=target(200, utilisation=0.9, in_flight=30)
    )
    assert {router.pick(now_ms, 0) for now_ms in range(50)} == {"peer"}


def test_a_selfish_site_ignores_the_delay_that_it_causes_to_guests():
    sites = {"local": target(0, utilisation=0.8), "peer": target(120, utilisation=0.1)}
    picks = [router_for({"local": 1}, 0.001, selfish=selfish, **sites).pick(0, 5) for selfish in (False, True)]
    assert picks == ["peer", "local"]


def test_the_work_of_a_pick_does_not_grow_with_the_cluster(monkeypatch):
    forecasts, forecast = [], QueueView.forecast
    monkeypatch.setattr(QueueView, "forecast", lambda *call: forecasts.append(1) or forecast(*call))
    router = router_for({"local": 1}, local=target(0), **{f"site{n}": target(20 + n / 10) for n in range(300)})
    assert router.pick(0, 1) == "local"
    assert not forecasts
    for request in range(1000):
        send(router, request / 25, 10_000)
    assert 1000 <= len(forecasts) <= 1000 * CHEAPEST_CANDIDATES


TARGETS = st.builds(
    target,
    st.floats(0, 60_000),
    st.floats(0, 50),
    st.integers(0, 10**6),
    st.booleans(),
    st.floats(1e-3, 1e6),
    st.sampled_from([1, 2, 7, 300, 100_000]),
)


@given(st.lists(TARGETS, min_size=1, max_size=20), st.integers(1, 4), st.booleans(), st.randoms(use_true_random=False))
def test_copies_go_to_distinct_usable_sites_whatever_the_plan(targets, copies, selfish, rng):
    sites = {f"site{n}": each for n, each in enumerate(targets[1:])}
    sites["local"] = dataclasses.replace(targets[0], rtt_ms=0.0)
    row = rng.sample(sorted(sites), rng.randint(1, len(sites)))
    router = router_for(dict.fromkeys(row, 1 / len(row)), selfish=selfish, **sites)
    for now_ms in range(0, 10_000, 500):
        avoid = set(rng.sample(sorted(sites), rng.randint(0, len(sites))))
        chosen = router.pick_distinct(now_ms, rng.randrange(100), copies, rng.choice([0.001, 1, 1000]), avoid)
        assert len(set(chosen)) == len(chosen) == min(copies, len(sites) - len(avoid))
        assert set(chosen) <= sites.keys() - avoid
        for site in set(chosen) & router._views.keys():
            hear(router, site, now_ms + 1, rng.choice([0, 10**9]))
