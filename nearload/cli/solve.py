"""`nearload solve`: the best fractions for sites described in files."""

import io
import json
import math
import sys
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from rich.console import Console

from nearload.cli.file_options import reads_files, warn
from nearload.inputs.reading import Reading
from nearload.results import check_plot
from node.errors import UserError

if TYPE_CHECKING:
    from coordinator.offline.problem import Problem
    from nearload.reports.solve_report import Summary
    from nearload.solution import Solution
    from nearload.tasks import Task

SITES_NAMED = 5


@reads_files()
def command(
    reading: Reading,
    latency: Annotated[
        Path, typer.Option(help="Round trips, as a matrix or pairs: CSV, TSV or JSON. inf forbids a pair.")
    ],
    sites: Annotated[Path, typer.Option(help="CSV with name,load,speed or name,rate,service_ms,concurrency.")],
    method: Annotated[
        Literal["optimal", "mine", "selfish"],
        typer.Option(help="The exact optimum, the distributed algorithm, or the Nash equilibrium."),
    ] = "optimal",
    replicas: Annotated[int, typer.Option(min=1, help="Run each request at this many sites.")] = 1,
    tasks: Annotated[Path | None, typer.Option(help="CSV with task,site,size: whole tasks to assign.")] = None,
    max_iterations: Annotated[int | None, typer.Option(min=0, help="Stop after this many iterations.")] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(min=0, max=1, help="Stop at this gap: 1e-6, for mine 1e-4. For selfish, a regret: 1e-5."),
    ] = None,
    remove_cycles: Annotated[
        bool, typer.Option("--remove-cycles", help="For mine: remove negative cycles every second iteration.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="For mine: the seed of the order of turns.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the result in this .png, .svg or .pdf file.")] = None,
) -> None:
    """Compute what share of each site's requests should run where."""
    # Imported here, so that `nearload --help` does not wait for SciPy.
    from nearload.reports.solve_report import draw_solution, print_solution, summarise
    from nearload.solving import solve

    if remove_cycles and method != "mine":
        raise UserError("--remove-cycles needs --method mine")
    if tolerance is not None and math.isnan(tolerance):
        raise UserError("--tolerance must be a number from 0 to 1")
    if plot:
        check_plot(plot)
    problem, task_list = _read(latency, sites, tasks, reading, replicas)
    with Console(stderr=True).status("solving") as status:
        solution = solve(
            problem,
            method,
            max_iterations=max_iterations,
            tolerance=tolerance,
            remove_cycles=remove_cycles,
            seed=seed,
            progress=lambda iteration, left: status.update(f"iteration {iteration}: {left:.1e} to go"),
        )
        try:
            summary = summarise(solution, task_list)
        except ValueError as error:
            raise UserError(str(error)) from None
    if as_json:
        _print_json(solution, summary)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        print_solution(solution, summary)
    if overloaded := summary["overloaded"]:
        cause = "those queues grow without end, so their times are only penalties"
        warn(f"load is above capacity at {_named(overloaded)}: {cause}")
    if near := summary["near_capacity"]:
        cause = "the latencies are true, but the plan, its prices and its total cost understate those queues"
        warn(f"use is above 98% at {_named(near)}: {cause}")
    if plot:
        draw_solution(solution, summary, plot)
    if not solution.converged:
        cause = f"stopped short of the tolerance after {solution.iterations} iteration" + "s" * (
            solution.iterations != 1
        )
        if method == "optimal" and max_iterations is None:
            raise UserError(f"{cause}: the gap proves only {solution.gap:.1e}")
        warn(cause)


def _read(
    latency: Path, sites_path: Path, tasks_path: Path | None, reading: Reading, replicas: int
) -> tuple["Problem", list["Task"]]:
    from coordinator.model.costs import LinearCost
    from nearload.inputs.latency import read_matrix
    from nearload.inputs.sites import join, read_sites, read_tasks

    matrix = read_matrix(latency, reading)
    sites = read_sites(sites_path, reading, load_needed=tasks_path is None)
    tasks = read_tasks(tasks_path, sites.names, reading) if tasks_path else []
    owned: defaultdict[str, float] = defaultdict(float)
    for task in tasks:
        owned[task.site] += task.size
    if isinstance(sites.costs[0], LinearCost):
        sites.demand[:] = [owned.get(name, load) for name, load in zip(sites.names, sites.demand, strict=True)]
    return join(matrix, sites, replicas), tasks


def _print_json(solution: "Solution", summary: "Summary") -> None:
    """Row by row: the fractions of thousands of sites would take a gigabyte as Python lists."""
    sys.stdout.write(json.dumps(summary, allow_nan=False)[:-1] + ', "fractions": [')
    for site, row in enumerate(solution.fractions):
        sys.stdout.write((",\n" if site else "\n") + json.dumps(row.tolist(), allow_nan=False))
    sys.stdout.write("]}\n")


def _named(names: list[str]) -> str:
    return ", ".join(names[:SITES_NAMED]) + ", ..." * (len(names) > SITES_NAMED)
