"""The exact solver and MinE, checked against each other, a general optimiser and the paper's results."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize

import nearload
from coordinator.model.gap import origin_gap
from coordinator.offline.arcs import Arcs
from coordinator.offline.mine import mine_iterations
from coordinator.offline.partners import best_partner, gain_bounds, improvements
from nearload import LinearCost, Problem, QueueCost, Solution, solve
from nearload.lab.experiments.full_program import full_program

every_kind = pytest.mark.parametrize(("model", "replicas"), list(itertools.product(["linear", "queue"], [1, 2])))


def assert_feasible(solution):
    problem = solution.problem
    assert solution.fractions.sum(axis=1) == pytest.approx(1)
    assert solution.flows.sum(axis=1) == pytest.approx(problem.replicas * problem.demand)
    assert solution.fractions.min() >= 0 and solution.fractions.max() <= 1 / problem.replicas + 1e-9
    assert not solution.fractions[np.isinf(problem.round_trips)].any()


def test_equation_1_divides_by_the_speed_of_the_server():
    problem = Problem([[0, 10], [30, 0]], [100, 20], [LinearCost(1), LinearCost(4)])
    flows = [[40, 60], [0, 20]]
    assert list(problem.site_costs(flows)) == [40 * 40 / 2 + 60 * (80 / 8 + 10), 20 * 80 / 8]
    assert problem.total_cost(flows) == 2200


@every_kind
@pytest.mark.parametrize("seed", range(3))
def test_mine_reaches_the_optimum_of_the_independent_solver(random_problem, model, replicas, seed):
    problem = random_problem(seed, model=model, replicas=replicas)
    optimal, mine = solve(problem), solve(problem, "mine", tolerance=1e-5)
    assert optimal.gap <= 1e-6 and mine.converged
    assert mine.total_cost == pytest.approx(optimal.total_cost, rel=1e-5)
    assert mine.loads == pytest.approx(optimal.loads, rel=1e-2, abs=1e-3 * optimal.loads.max())
    assert_feasible(optimal)
    assert_feasible(mine)


def test_column_generation_finds_the_optimum_of_the_full_program(random_problem):
    problem = random_problem(0, size=40)
    assert solve(problem).total_cost == pytest.approx(problem.total_cost(full_program(problem)), rel=1e-6)


@every_kind
def test_a_general_optimiser_finds_the_same_optimum(random_problem, model, replicas):
    problem = random_problem(4, size=4, model=model, replicas=replicas)
    sent, allowed = replicas * problem.demand[:, None], np.isfinite(problem.round_trips)
    best = solve(problem).total_cost

    def cost(shares):
        flows = shares.reshape(4, 4) * sent
        waiting = sum(server.cost(load) for server, load in zip(problem.costs, flows.sum(axis=0), strict=True))
        return np.log(waiting + flows[allowed] @ problem.round_trips[allowed])

    found = minimize(
        cost,
        (allowed / allowed.sum(axis=1, keepdims=True)).ravel(),
        method="SLSQP",
        bounds=[(0, open_ / replicas) for open_ in allowed.ravel()],
        constraints={"type": "eq", "fun": lambda shares: shares.reshape(4, 4).sum(axis=1) - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert np.exp(found.fun) == pytest.approx(best, rel=1e-5)


@every_kind
def test_algorithm_2_picks_the_partner_with_which_the_pair_step_gains_most(random_problem, model, replicas):
    problem = random_problem(5, model=model, replicas=replicas)
    after_one = solve(problem, "mine", max_iterations=1).flows
    for flows, i in itertools.product((problem.nearest_flows(), after_one), range(8)):
        arcs, partners = Arcs(problem, flows), np.delete(np.arange(8), i)
        gains = np.zeros(8)
        for j in partners:
            exchanged = Arcs(problem, flows)
            exchanged.exchange(i, j)
            gains[j] = arcs.total_cost() - exchanged.total_cost()
        noise = 1e-10 * arcs.total_cost()
        assert improvements(arcs, i, partners).gains == pytest.approx(gains[partners], rel=1e-4, abs=noise)
        assert (gain_bounds(arcs, np.array([i])) >= gains - noise).all()
        chosen = best_partner(arcs, i, noise)
        assert gains[i if chosen is None else chosen] == pytest.approx(gains.max(), rel=1e-4, abs=noise)


def test_bounds_never_rule_out_the_best_of_many_partners(random_problem):
    problem = random_problem(6, size=400)
    arcs = Arcs(problem, problem.nearest_flows())
    for i in range(20):
        partners = np.delete(np.arange(400), i)
        assert best_partner(arcs, i, 0.0) == partners[improvements(arcs, i, partners).gains.argmax()]


def test_with_one_exchange_each_a_peak_can_only_double_its_servers():
    problem = Problem(np.ones((32, 32)), [1e5] + [0] * 31, [LinearCost(1)] * 32)
    states = itertools.islice(mine_iterations(problem, np.random.default_rng(0), one_exchange=True), 5)
    assert [np.count_nonzero(arcs.loads) for arcs in states] == [2, 4, 8, 16, 32]


@every_kind
def test_the_gap_bounds_the_true_error_and_is_the_sum_of_the_origins_terms(random_problem, model, replicas):
    problem = random_problem(7, model=model, replicas=replicas)
    best = solve(problem).total_cost
    for iterations in range(4):
        state = solve(problem, "mine", max_iterations=iterations)
        rows = zip(state.flows, problem.round_trips, problem.demand, strict=True)
        terms = sum(origin_gap(row, state.prices, trips, max_flow=most) for row, trips, most in rows)
        assert state.gap == pytest.approx(min(terms / state.total_cost, 1))
        assert state.total_cost - best <= terms + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_proposition_1_bounds_the_distance_to_the_optimum(random_problem, seed):
    problem = random_problem(seed)
    optimal = solve(problem, tolerance=1e-9)
    for iterations in (0, 1, 3):
        state = solve(problem, "mine", max_iterations=iterations).without_cycles()
        assert np.abs(state.flows - optimal.flows).sum() <= state.distance_bound() + 1e-4
    assert optimal.distance_bound() < 0.01


def test_proposition_1_by_hand():
    problem = Problem([[0, 10], [10, 0]], [100, 0], [LinearCost(1), LinearCost(2)])
    # Lemma 1 moves (2·100 − 2·10) / 3 = 60, so ΔR is (1 + 1/2)·60.
    assert solve(problem, max_iterations=0).distance_bound() == pytest.approx((4 * 2 + 1) * 90 * 3)
    assert solve(Problem([[0]], [0.1], [QueueCost(1, 1)])).distance_bound() is None


def test_appendix_a_negative_cycle_is_found_and_its_work_becomes_local():
    problem = Problem(np.full((3, 3), 20), [50] * 3, [LinearCost(1)] * 3)
    circling = Solution(problem, 40 * np.eye(3) + 10 * np.roll(np.eye(3), 1, axis=1), "mine", 0, False)
    assert circling.cycle_saving() == pytest.approx(3 * 10 * 20)
    assert circling.without_cycles().flows == pytest.approx(50 * np.eye(3))
    assert circling.without_cycles().cycle_saving() == 0


@every_kind
def test_cycle_removal_keeps_loads_and_leaves_the_optimum_alone(random_problem, model, replicas):
    problem = random_problem(8, size=12, model=model, replicas=replicas)
    rough = solve(problem, "mine", max_iterations=1)
    clean = rough.without_cycles()
    assert_feasible(clean)
    assert clean.loads == pytest.approx(rough.loads) and clean.total_cost < rough.total_cost
    assert solve(problem).cycle_saving() <= 1e-6 * clean.total_cost
    assert solve(problem, "mine", max_iterations=3, remove_cycles=True).cycle_saving() == 0


@pytest.mark.parametrize(
    "problem",
    [
        Problem([[0]], [5], [LinearCost(1)]),
        Problem(np.ones((3, 3)), [0, 0, 0], [QueueCost(10, 4)] * 3, replicas=2),
        Problem(np.zeros((3, 3)), [9, 0, 0], [LinearCost(1)] * 3),
        Problem(np.full((3, 3), np.inf), [9, 1, 0], [LinearCost(1)] * 3),
        Problem(np.ones((3, 3)), [9, 1, 2], [LinearCost(1)] * 3, replicas=3),
        Problem(np.full((3, 3), 20), [2, 0, 0.1], [QueueCost(10, 4)] * 3),
        Problem(np.full((3, 3), 20), [3000, 0, 0], [QueueCost(50, 100_000), QueueCost(50, 1), QueueCost(50, 60_000)]),
        Problem(np.full((2, 2), 20), [1, 0], [QueueCost(10, 4), LinearCost(0.01)]),
    ],
    ids=["one site", "no demand", "no distance", "all forbidden", "all copies", "overload", "unequal", "mixed"],
)
@pytest.mark.parametrize("method", ["optimal", "mine", "selfish"])
def test_edge_cases_are_solved(problem, method):
    solution = solve(problem, method)
    assert solution.converged
    assert_feasible(solution)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"round_trips": [[0, -1], [1, 0]]}, "from 'site-1' to 'site-2' is negative"),
        ({"round_trips": [[0, 1]]}, "shape"),
        ({"demand": [1, np.nan]}, "demand of 'site-2'"),
        ({"names": ["a", "a"]}, "different names"),
        ({"replicas": 3}, "3 replicas need 3 usable sites, but there are 2"),
        ({"replicas": 2, "round_trips": [[0, np.inf], [1, 0]]}, "'site-1' has 1"),
    ],
)
def test_an_impossible_problem_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        Problem(**{"round_trips": np.ones((2, 2)), "demand": [1, 1], "costs": [LinearCost(1)] * 2, **change})


def test_the_public_names_load_only_on_use():
    assert all(getattr(nearload, name).__name__ == name for name in nearload.__all__)
    code = "import sys, nearload, nearload.cli.solve, nearload.cli.experiment, nearload.cli.bench_solve;"
    code += "sys.exit(str({'scipy', 'clarabel', 'matplotlib'} & set(sys.modules) or ''))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.strip() == ""
