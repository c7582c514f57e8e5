"""How fast the solvers are: beside Clarabel on the full program, and on a large network."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from coordinator.model.arrays import Floats
from coordinator.offline.problem import Problem
from nearload.lab.experiments.full_program import full_program
from nearload.lab.experiments.harness import show, with_progress
from nearload.lab.experiments.instances import Case, networks, peak_case
from nearload.reports.terminal import table
from nearload.solving import Method, solve

FACTORISATIONS = ("qdldl", "faer")
MINE_GOAL = 1e-3


def compare(measured: Floats | None, size: int, repeats: int, seed: int) -> None:
    network = networks(measured)[-1]
    cases = [Case(network, size, loads, mean) for loads, mean in (("exponential", 50), ("exponential", 200))]
    cases += [Case(network, size, "uniform", 1000), peak_case(network, size)]
    made = table("loads", "optimal s", "gap", *(f"full, {name} s" for name in FACTORISATIONS), "gap", "times faster")
    for case in with_progress(cases, "beside Clarabel"):
        problem = case.problem(seed, measured)
        ways = [partial(_optimal, problem), *(partial(full_program, problem, name) for name in FACTORISATIONS)]
        runs = [[_timed(way) for way in ways] for _ in range(repeats)]
        ours, *full = (statistics.median(run[way][0] for run in runs) for way in range(len(ways)))
        gaps = [problem.gap(flows) for _, flows in runs[0]]
        cells = [f"{ours:.3f}", f"{gaps[0]:.0e}", *(f"{seconds:.3f}" for seconds in full), f"{min(gaps[1:]):.0e}"]
        made.add_row(_label(case), *cells, f"{min(full) / ours:.1f}")
    show(f"{size} sites, {network} network, median of {repeats}: optimal, and Clarabel on every arc", made)


def large(measured: Floats | None, size: int, seed: int) -> None:
    network = networks(measured)[-1]
    made = table("loads", "method", "seconds", "iterations", "gap", "above optimal", "peak MiB", labels=2)
    for case in with_progress([Case(network, size, "exponential", 50), peak_case(network, size)], "large"):
        costs = []
        methods: tuple[Method, ...] = ("optimal", "mine")
        for method in methods:
            # A process of its own, so that the peak of memory is this solver's.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, iterations, gap, cost, mib = pool.submit(_solve_once, case, seed, measured, method).result()
            costs.append(cost)
            cells = f"{seconds:.1f}", str(iterations), f"{gap:.0e}", f"{cost / costs[0] - 1:.0e}", f"{mib:.0f}"
            made.add_row(_label(case), method, *cells)
    show(f"{size} sites, {network} network; MinE runs until its gap proves {MINE_GOAL:.1%}", made)


def _label(case: Case) -> str:
    return case.loads if case.loads == "peak" else f"{case.loads}, mean {case.mean_load:g}"


def _timed(way: Callable[[], Floats]) -> tuple[float, Floats]:
    start = time.perf_counter()
    flows = way()
    return time.perf_counter() - start, flows


def _optimal(problem: Problem) -> Floats:
    return solve(problem).flows


def _solve_once(
    case: Case, seed: int, measured: Floats | None, method: Method
) -> tuple[float, int, float, float, float]:
    problem = case.problem(seed, measured)
    start = time.perf_counter()
    solution = solve(problem, method, tolerance=MINE_GOAL if method == "mine" else None)
    seconds = time.perf_counter() - start
    mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return seconds, solution.iterations, solution.gap, solution.total_cost, mib
