import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.model.server import Model
from coordinator.routing.plan import Plan, Target
from coordinator.routing.round_robin import RoundRobin


def plan(fractions, limited=()):
    """a is the own site, and each later letter is further away."""
    targets = {site: Target(10.0 * rank, 5, 0, Model(5, 4), 0, 0, site in limited) for rank, site in enumerate("abcde")}
    return Plan("a", fractions, targets)


def following(fractions, **options):
    router = RoundRobin(random.Random(1))
    router.follow(plan(fractions, **options))
    return router


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=5), st.lists(st.floats(0.1, 20), min_size=1, max_size=200))
def test_each_site_stays_within_a_few_requests_of_its_share_of_the_work(weights, costs):
    fractions = {site: weight / sum(weights) for site, weight in zip("abcde", weights, strict=False)}
    router, work = following(fractions), Counter()
    for cost in costs:
        work[router.pick(cost)] += cost
    for site, share in fractions.items():
        assert abs(work[site] - share * sum(costs)) <= 2 * max(costs)


def test_a_small_share_survives_a_row_that_is_republished_every_five_requests():
    router, picks = following({"a": 1.0}), Counter()
    for turn in range(400):
        small = 0.05 + 0.001 * (-1) ** turn
        router.follow(plan({"a": 1 - small, "b": small}))
        picks.update(router.pick() for _ in range(5))
    assert abs(picks["b"] - 100) <= 1


def test_an_avoided_sites_share_goes_to_the_rest_and_is_not_owed_afterwards():
    router = following({"a": 0.5, "b": 0.25, "c": 0.25})
    assert Counter(router.pick(avoid={"b"}) for _ in range(300)) == {"a": 200, "c": 100}
    assert Counter(router.pick() for _ in range(8)) == {"a": 4, "b": 2, "c": 2}


def test_without_a_usable_share_the_cheapest_site_that_sets_no_limit_is_next():
    router = following({"a": 1.0}, limited="b")
    assert [router.pick(avoid=avoid) for avoid in ("a", "ac", "acde", "abcde")] == ["c", "d", "b", None]


def test_replicas_are_distinct_and_follow_the_shares():
    router = following({"a": 0.5, "b": 0.3, "c": 0.2})
    draws = [router.pick_distinct(2) for _ in range(4000)]
    assert all(len(set(sites)) == 2 for sites in draws)
    counts = Counter(site for sites in draws for site in sites)
    assert counts == pytest.approx({"a": 4000, "b": 2400, "c": 1600}, abs=120)
    assert sorted(router.pick_distinct(3, avoid="b")) == ["a", "c", "d"]
