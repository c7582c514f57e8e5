"""Rounding a fractional solution to whole tasks."""

import itertools

import numpy as np
import pytest

from coordinator.offline.rounding import round_tasks
from nearload import LinearCost, Problem, Task, assign_tasks, solve


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("whole", [False, True])
def test_the_rounding_error_of_few_tasks_is_the_least_possible(copies, whole):
    random = np.random.default_rng(0)
    choices = np.array([np.isin(range(3), sites) for sites in itertools.combinations(range(3), copies)])
    every = choices[np.array(list(itertools.product(range(3), repeat=7)))]
    for _ in range(40):
        sizes = 2.0 * random.integers(1, 6, 7) if whole else random.exponential(10, 7)
        targets = random.dirichlet([1, 1, 1]) @ choices * sizes.sum()
        rounding = round_tasks(sizes, targets, copies)
        assert rounding.proven
        assert rounding.error == pytest.approx(np.abs(sizes @ every - targets).sum(axis=1).min())


@pytest.mark.parametrize("copies", [1, 3])
def test_many_tasks_fit_far_closer_than_the_smallest_of_them(copies):
    random = np.random.default_rng(1)
    sizes, shares = random.uniform(10, 20, 400), random.dirichlet([30] * 6)
    rounding = round_tasks(sizes, shares * copies * sizes.sum(), copies)
    assert all(len(set(sites)) == copies for sites in rounding.sites.tolist())
    assert rounding.error < 0.01


def test_tasks_follow_the_fractions_and_the_error_is_the_papers():
    problem = Problem([[0, 10, np.inf]] * 3, [100, 0, 0], [LinearCost(1)] * 3, names="abc")
    tasks = [Task(f"t{size}", "a", size) for size in (50, 30, 14, 6)]
    assignment = assign_tasks(solve(problem), tasks)
    assert assignment.sites == [("a",), ("b",), ("b",), ("a",)]
    assert assignment.error == pytest.approx(abs(56 - 55) + abs(44 - 45)) and assignment.proven
    with pytest.raises(ValueError, match="needs a site of the problem"):
        assign_tasks(solve(problem), [Task("t", "d", 1)])
