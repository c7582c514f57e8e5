"""The queue model at larger sizes, with very unequal sites, and close to capacity."""

import itertools
import math

import numpy as np
import pytest

from coordinator.offline.arcs import Arcs
from coordinator.offline.mine import mine_iterations
from coordinator.offline.nash import regret, regret_bound
from coordinator.offline.partners import best_exchanges
from nearload import Problem, QueueCost, best_response, solve


def scattered_problem(size, seed=0):
    """Return a problem with sites scattered over a square. Its costs hold NumPy scalars, which warn on overflow."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, 200, (size, 2))
    costs = list(map(QueueCost, random.uniform(20, 200, size), random.integers(2, 33, size)))
    demand = random.uniform(0.1, 1.3, size) * [cost.capacity for cost in costs]
    return Problem(np.linalg.norm(points[:, None] - points, axis=2), demand, costs)


def test_a_hundred_selfish_sites_stop_on_regret_in_a_few_rounds():
    problem, regrets = scattered_problem(100), []
    solution = solve(
        problem, "selfish", tolerance=1e-4, max_iterations=30, progress=lambda _, left: regrets.append(left)
    )
    assert solution.converged and solution.regret() <= regrets[-1] <= 1e-4 < min(regrets[:-1])
    assert solution.flows.sum(axis=1) == pytest.approx(problem.demand)


@pytest.mark.parametrize("seed", range(8))
def test_selfish_sites_settle_when_they_differ_a_millionfold_and_are_overloaded(seed):
    random, replicas = np.random.default_rng(seed), 1 + seed % 2
    costs = list(map(QueueCost, 10 ** random.uniform(-1, 4, 6), random.choice([1, 4, 200, 100_000], 6)))
    demand = random.uniform(0, 3 / replicas, 6) * [cost.capacity for cost in costs]
    solution = solve(
        Problem(random.uniform(0, 120, (6, 6)), demand, costs, replicas=replicas), "selfish", max_iterations=60
    )
    assert solution.converged and solution.regret() <= 1e-5


@pytest.mark.parametrize(("model", "replicas"), list(itertools.product(["linear", "queue"], [1, 2])))
def test_the_bound_on_regret_holds(random_problem, model, replicas):
    problem = random_problem(2, size=6, model=model, replicas=replicas)
    for flows in (problem.nearest_flows(), *(solve(problem, "selfish", max_iterations=n).flows for n in (1, 2))):
        assert regret(problem, flows) <= regret_bound(problem, flows) + 1e-12
    assert regret(problem, problem.nearest_flows()) > 0.01


def test_a_best_response_among_idle_pools_prints_no_warning():
    costs = [QueueCost(np.float64(50), np.int64(32))] * 2
    assert best_response(costs, np.full(2, 1e-17), np.array([0, 20.0]), np.float64(0.01)) == pytest.approx([0.01, 0])


@pytest.mark.parametrize("replicas", [1, 2])
def test_exchanges_made_together_are_those_of_the_pair_step(random_problem, replicas):
    problem = random_problem(9, size=24, model="queue", replicas=replicas)
    flows = solve(problem, "mine", max_iterations=1).flows
    together, in_turn = Arcs(problem, flows), Arcs(problem, flows)
    found, best = best_exchanges(together, np.arange(24), 0.0)
    chosen = []
    for pair in best:
        if not {found.i[pair], found.j[pair]} & {*found.i[chosen], *found.j[chosen]}:
            chosen.append(pair)
            in_turn.exchange(found.i[pair], found.j[pair])
    found.apply(together, chosen)
    saved = problem.total_cost(flows) - together.total_cost()
    assert len(chosen) > 1 and saved == pytest.approx(found.gains[chosen].sum())
    assert saved == pytest.approx(problem.total_cost(flows) - in_turn.total_cost(), rel=1e-5)
    assert together.total_cost() == pytest.approx(problem.total_cost(together.flows), rel=1e-12)


def test_mine_among_many_queues_keeps_all_demand_and_only_gains():
    problem = scattered_problem(40)
    costs = []
    for arcs in itertools.islice(mine_iterations(problem, np.random.default_rng(0)), 10):
        assert arcs.flows.min() >= 0 and arcs.flows.sum(axis=1) == pytest.approx(problem.demand, rel=1e-12)
        costs.append(problem.total_cost(arcs.flows))
    best = solve(problem)
    assert best.converged and costs == sorted(costs, reverse=True) and costs[-1] < 1.01 * best.total_cost


@pytest.mark.parametrize(("workers", "utilisation"), [(4, 0.5), (4, 0.985), (4, 0.999), (1, 0.99999), (100, 0.999)])
def test_latency_is_that_of_the_queue_up_to_capacity(workers, utilisation):
    offered = workers * utilisation
    last = offered**workers / math.factorial(workers) / (1 - utilisation)
    waits = last / (last + sum(offered**n / math.factorial(n) for n in range(workers)))
    solution = solve(Problem([[0]], [offered / 60], [QueueCost(60, workers)]))
    assert [*solution.latency_ms, *solution.alone_ms] == pytest.approx([60 + 60 * waits / (workers - offered)] * 2)
