"""How fast the solvers are with the queue model, beside an earlier revision."""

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

from nearload.lab.experiments.harness import show
from nearload.lab.rig import releases
from nearload.reports.terminal import ABSENT, table
from node.errors import UserError

METHODS = ("optimal", "mine", "selfish")
SQUARE_MS = 200.0
WORKERS = (2, 32)
SERVICE_MS = (20.0, 200.0)
DEMAND_OF_CAPACITY = (0.1, 1.3)
# Threads that wait for each other would count as processor time.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


class SolverRun(NamedTuple):
    seconds: float
    iterations: int
    left: float
    """The gap, or for selfish sites the regret."""
    cost: float
    mib: float


def compare(
    methods: Sequence[str], small: int, large: int, instances: int, seed: int, revision: str | None, limit_s: float
) -> None:
    """`optimal` always runs, as the yardstick. At the large size the others get one instance, and no rival."""
    chosen = [method for method in METHODS if method in ("optimal", *methods)]
    rows = [(small, method, instances, method in methods) for method in chosen]
    if large:
        rows += [(large, "optimal", instances, "optimal" in methods), *((large, each, 1, False) for each in chosen[1:])]
    headers = "CPU s", "iterations", "gap or regret", "above optimal", "peak MiB", "times faster"
    made = table("sites", "method", "code", *headers, labels=3)
    with tempfile.TemporaryDirectory() as name, Console(stderr=True).status("") as status:
        folder = Path(name)
        earlier = releases.unpack(revision, folder).env if revision else None
        optimal: list[SolverRun] = []
        for size, method, count, beside in rows:
            status.update(f"queues: {method}, {size} sites")
            paths = [_instance(size, seed + number, folder) for number in range(count)]
            ours = _runs(paths, method, limit_s, {})
            optimal = ours if method == "optimal" else optimal
            theirs = _runs(paths, method, limit_s, earlier) if earlier and beside else None
            ratio = ABSENT
            if ours and theirs is not None:
                # An instance that ran out of time took at least the limit.
                their_s = sum(run.seconds for run in theirs) or limit_s
                ratio = "over " * (not theirs) + f"{their_s / max(sum(run.seconds for run in ours), 1e-6):.1f}"
            made.add_row(str(size), method, "this", *_cells(ours, optimal, limit_s), ratio)
            if theirs is not None:
                made.add_row("", "", revision, *_cells(theirs, optimal, limit_s), "")
    show("Queues at points in a square: means over the instances, and their worst gap or regret", made)


def _instance(size: int, seed: int, folder: Path) -> Path:
    random, path = np.random.default_rng(seed), folder / f"{size}-{seed}.npz"
    x, y = random.uniform(0, SQUARE_MS, (size, 2)).T
    service_ms, workers = random.uniform(*SERVICE_MS, size), random.integers(*WORKERS, size, endpoint=True)
    demand = random.uniform(*DEMAND_OF_CAPACITY, size) * (workers / service_ms)
    round_trips = np.hypot(x - x[:, None], y - y[:, None])
    np.savez(path, round_trips=round_trips, demand=demand, service_ms=service_ms, workers=workers)
    return path


def _runs(paths: Sequence[Path], method: str, limit_s: float, env: Mapping[str, str]) -> list[SolverRun]:
    """Empty if one of them runs out of time."""
    runs = []
    for path in paths:
        command = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("timed_solve.py")),
            str(path),
            method,
            str(limit_s),
        ]
        done = subprocess.run(command, env={**os.environ, **ONE_THREAD, **env}, capture_output=True, text=True)
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
            raise UserError(f"{method} failed on the instance {path.stem}: {cause}")
        if (figures := json.loads(done.stdout)) is None:
            return []
        runs.append(SolverRun(*figures))
    return runs


def _cells(runs: Sequence[SolverRun], optimal: Sequence[SolverRun], limit_s: float) -> list[str]:
    if not runs:
        return [f"over {limit_s:g}", *[ABSENT] * 4]
    above = [run.cost / best.cost - 1 for run, best in zip(runs, optimal, strict=False)]
    return [
        f"{fmean(run.seconds for run in runs):.2f}",
        f"{fmean(run.iterations for run in runs):.0f}",
        f"{max(run.left for run in runs):.0e}",
        f"{fmean(above):.1e}" if above else ABSENT,
        f"{max(run.mib for run in runs):.0f}",
    ]
