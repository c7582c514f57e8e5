"""The second half of `nearload bench solve`: the speed of the solvers with the queueing cost model.

Each solve runs in a process of its own (`timed_solve.py`), so that it can also run on an earlier git revision.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from rich.console import Console

from nearload.lab.experiments.harness import print_table
from nearload.lab.rig import releases
from nearload.reports.terminal import ABSENT, table
from node.errors import UserError

METHODS = ("optimal", "mine", "selfish")
# An instance has sites at random points of a square. The other parameters are drawn uniformly from these ranges.
SQUARE_MS = 200.0
WORKERS = (2, 32)
SERVICE_MS = (20.0, 200.0)
DEMAND_OF_CAPACITY = (0.1, 1.3)
# Threads that wait for each other would count as processor time.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
TIMED_SOLVE = str(Path(__file__).with_name("timed_solve.py"))


class SolverRun(NamedTuple):
    """The figures of one solve."""

    seconds: float
    iterations: int
    residual: float
    """The bound on the distance from the optimum (the gap) or, for selfish sites, from equilibrium (the regret)."""
    cost: float
    peak_mib: float


def compare(
    methods: Sequence[str], small: int, large: int, instances: int, seed: int, revision: str | None, limit_s: float
) -> None:
    """Print a table of `methods` at `small` and at `large` sites, beside the git `revision` if one is given.

    `optimal` always runs, since the other methods' costs are compared with its cost. At the large size those others
    get one instance only, and do not run on the earlier revision.
    """
    chosen = [method for method in METHODS if method in ("optimal", *methods)]
    # Each row is (sites, method, instances, whether the earlier revision runs too).
    rows = [(small, method, instances, method in methods) for method in chosen]
    if large:
        rows += [(large, "optimal", instances, "optimal" in methods), *((large, each, 1, False) for each in chosen[1:])]
    headers = "CPU s", "iterations", "gap or regret", "above optimal", "peak MiB", "times faster"
    results = table("sites", "method", "code", *headers, labels=3)
    with tempfile.TemporaryDirectory() as name, Console(stderr=True).status("") as status:
        folder = Path(name)
        earlier = releases.unpack(revision, folder).env if revision else None
        optimal: list[SolverRun] = []
        for size, method, count, with_earlier in rows:
            status.update(f"queues: {method}, {size} sites")
            paths = [_write_instance(size, seed + number, folder) for number in range(count)]
            ours = _solve_each(paths, method, limit_s, {})
            optimal = ours if method == "optimal" else optimal
            theirs = _solve_each(paths, method, limit_s, earlier) if earlier and with_earlier else None
            ratio = ABSENT
            if ours and theirs is not None:
                # An instance that ran out of time took at least the limit.
                their_s = sum(run.seconds for run in theirs) or limit_s
                speedup = their_s / max(sum(run.seconds for run in ours), 1e-6)
                ratio = f"{speedup:.1f}" if theirs else f"over {speedup:.1f}"
            results.add_row(str(size), method, "this", *_cells(ours, optimal, limit_s), ratio)
            if theirs is not None:
                results.add_row("", "", revision, *_cells(theirs, optimal, limit_s), "")
    print_table("Queues at points in a square: means over the instances, and their worst gap or regret", results)


def _write_instance(size: int, seed: int, folder: Path) -> Path:
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, SQUARE_MS, (size, 2)).T
    service_ms = random.uniform(*SERVICE_MS, size)
    workers = random.integers(*WORKERS, size, endpoint=True)
    demand = random.uniform(*DEMAND_OF_CAPACITY, size) * (workers / service_ms)
    round_trips = np.hypot(x - x[:, None], y - y[:, None])
    path = folder / f"{size}-{seed}.npz"
    np.savez(path, round_trips=round_trips, demand=demand, service_ms=service_ms, workers=workers)
    return path


def _solve_each(paths: Sequence[Path], method: str, limit_s: float, env: Mapping[str, str]) -> list[SolverRun]:
    """Solve every instance with `method`. Return an empty list if any of them runs out of time."""
    runs = []
    for path in paths:
        command = [sys.executable, "-P", TIMED_SOLVE, str(path), method, str(limit_s)]
        done = subprocess.run(command, env={**os.environ, **ONE_THREAD, **env}, capture_output=True, text=True)
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
            raise UserError(f"{method} failed on the instance {path.stem}: {cause}")
        if (figures := json.loads(done.stdout)) is None:
            return []
        runs.append(SolverRun(*figures))
    return runs


def _cells(runs: Sequence[SolverRun], optimal: Sequence[SolverRun], limit_s: float) -> list[str]:
    """Format the columns from "CPU s" to "peak MiB". `optimal` holds the exact solver's runs on the same instances."""
    if not runs:
        return [f"over {limit_s:g}", *[ABSENT] * 4]
    above = [run.cost / best.cost - 1 for run, best in zip(runs, optimal, strict=False)]
    return [
        f"{fmean(run.seconds for run in runs):.2f}",
        f"{fmean(run.iterations for run in runs):.0f}",
        f"{max(run.residual for run in runs):.0e}",
        f"{fmean(above):.1e}" if above else ABSENT,
        f"{max(run.peak_mib for run in runs):.0f}",
    ]
