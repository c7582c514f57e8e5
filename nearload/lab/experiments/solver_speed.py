"""The first half of `nearload bench solve`: the speed of the solvers with the linear cost model.

`optimal` is nearload's exact solver, and `mine` is the paper's distributed algorithm, MinE. The *gap* is a proven bound
on how far a solution's cost is above the optimum, as a share of that cost.
"""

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
from nearload.lab.experiments.harness import print_table, with_progress
from nearload.lab.experiments.instances import Case, networks, peak_case
from nearload.lab.experiments.queue_speed import SolverRun
from nearload.reports.terminal import table
from nearload.solving import Method, solve

FACTORISATIONS = ("qdldl", "faer")  # Clarabel's linear solvers; the faster one is the baseline
MINE_GOAL = 1e-3  # MinE stops once its cost is proven to be within this share of the optimum


def compare(measured: Floats | None, size: int, repeats: int, seed: int) -> None:
    """Print the time of `optimal` beside that of Clarabel on the whole quadratic program (`full_program.py`)."""
    network = networks(measured)[-1]
    cases = [Case(network, size, "exponential", mean) for mean in (50, 200)]
    cases += [Case(network, size, "uniform", 1000), peak_case(network, size)]
    results = table("loads", "optimal s", "gap", *(f"full, {name} s" for name in FACTORISATIONS), "gap", "times faster")
    for case in with_progress(cases, "beside Clarabel"):
        problem = case.problem(seed, measured)
        solvers = [partial(_optimal, problem), *(partial(full_program, problem, name) for name in FACTORISATIONS)]
        runs = [[_timed(solver) for solver in solvers] for _ in range(repeats)]
        ours, *full = (statistics.median(run[index][0] for run in runs) for index in range(len(solvers)))
        gaps = [problem.gap(flows) for _, flows in runs[0]]
        cells = [f"{ours:.3f}", f"{gaps[0]:.0e}", *(f"{seconds:.3f}" for seconds in full), f"{min(gaps[1:]):.0e}"]
        results.add_row(_label(case), *cells, f"{min(full) / ours:.1f}")
    print_table(f"{size} sites, {network} network, median of {repeats}: optimal, and Clarabel on every arc", results)


def large(measured: Floats | None, size: int, seed: int) -> None:
    """Print the time and the memory that `optimal` and `mine` take on one large network."""
    network = networks(measured)[-1]
    results = table("loads", "method", "seconds", "iterations", "gap", "above optimal", "peak MiB", labels=2)
    for case in with_progress([Case(network, size, "exponential", 50), peak_case(network, size)], "large"):
        costs = []
        methods: tuple[Method, ...] = ("optimal", "mine")
        for method in methods:
            # A process of its own, so that the peak memory is this solver's.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                run = pool.submit(_solve_once, case, seed, measured, method).result()
            costs.append(run.cost)
            cells = f"{run.seconds:.1f}", str(run.iterations), f"{run.residual:.0e}", f"{run.cost / costs[0] - 1:.0e}"
            results.add_row(_label(case), method, *cells, f"{run.peak_mib:.0f}")
    print_table(f"{size} sites, {network} network; MinE runs until its gap proves {MINE_GOAL:.1%}", results)


def _label(case: Case) -> str:
    return case.loads if case.loads == "peak" else f"{case.loads}, mean {case.mean_load:g}"


def _timed(solver: Callable[[], Floats]) -> tuple[float, Floats]:
    start = time.perf_counter()
    flows = solver()
    return time.perf_counter() - start, flows


def _optimal(problem: Problem) -> Floats:
    return solve(problem).flows


def _solve_once(case: Case, seed: int, measured: Floats | None, method: Method) -> SolverRun:
    problem = case.problem(seed, measured)
    start = time.perf_counter()
    solution = solve(problem, method, tolerance=MINE_GOAL if method == "mine" else None)
    seconds = time.perf_counter() - start
    mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return SolverRun(seconds, solution.iterations, solution.gap, solution.total_cost, mib)
