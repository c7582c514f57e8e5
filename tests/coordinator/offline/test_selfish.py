"""The Nash equilibrium and the price of anarchy, checked against Section V of the paper."""

import itertools

import numpy as np
import pytest

from coordinator.offline.nash import play_rounds
from nearload import LinearCost, Problem, price_of_anarchy, solve

C_MS, SPEED = 20, 1.5


def homogeneous(demand):
    return Problem(np.full((len(demand),) * 2, C_MS), demand, [LinearCost(SPEED)] * len(demand))


@pytest.mark.parametrize("mean", [20, 100, 1000])
def test_lemma_3_loads_at_equilibrium_differ_by_at_most_c_times_s(mean):
    for seed in range(5):
        loads = solve(homogeneous(np.random.default_rng(seed).exponential(mean, 12)), "selfish").loads
        assert np.ptp(loads) <= C_MS * SPEED + 1e-6


@pytest.mark.parametrize("mean", [100, 300, 3000])
def test_theorem_1_bounds_the_price_of_anarchy_from_above(mean):
    for seed in range(3):
        demand = np.random.default_rng(seed).uniform(0, 2 * mean, 12)
        ratio = C_MS * SPEED / demand.mean()
        assert 1 < price_of_anarchy(homogeneous(demand)) <= 1 + 2 * ratio + ratio**2


@pytest.mark.parametrize("size", [2, 20, 100])
@pytest.mark.parametrize("load", [75, 120, 1500])
def test_theorem_1_is_tight_for_equal_loads(size, load):
    ratio = C_MS * SPEED / load
    expected = 1 + (size - 1) / size * (2 * ratio - 4 * ratio**2)
    assert price_of_anarchy(homogeneous([load] * size)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("replicas", [1, 2])
def test_best_response_play_ends_at_the_equilibrium_that_newton_finds(random_problem, replicas):
    problem = random_problem(1, replicas=replicas)
    flows = next(flows for flows, moved in itertools.islice(play_rounds(problem), 2000) if moved < 1e-9)
    assert solve(problem, "selfish").flows == pytest.approx(flows, abs=1e-3)


@pytest.mark.parametrize(("model", "replicas"), list(itertools.product(["linear", "queue"], [1, 2])))
def test_at_equilibrium_no_site_gains_by_changing_its_own_row(random_problem, model, replicas):
    problem, random = random_problem(3, size=5, model=model, replicas=replicas), np.random.default_rng(0)
    solution = solve(problem, "selfish")
    assert solution.converged and solution.regret() < 1e-8 < solve(problem).regret()
    costs = problem.site_costs(solution.flows)
    for site, step in itertools.product(range(5), [1, 0.1, 0.001] * 5):
        other = np.zeros(5)
        other[random.choice(np.flatnonzero(np.isfinite(problem.round_trips[site])), replicas, replace=False)] = 1
        flows = solution.flows.copy()
        flows[site] += step * (other * problem.demand[site] - flows[site])
        assert problem.site_costs(flows)[site] >= costs[site] * (1 - 1e-8)


def test_a_site_can_lose_against_staying_alone():
    solution = solve(homogeneous([1000, 30, 0]), "selfish")
    assert solution.alone_ms[:2] == pytest.approx([1000 / 3, 10])
    assert solution.latency_ms[0] < solution.alone_ms[0] and solution.latency_ms[1] > solution.alone_ms[1]
    assert np.isnan(solution.latency_ms[2])
