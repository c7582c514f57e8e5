"""`nearload solve`: reads sites and round trips from files, and prints what share of requests should run where.

It needs no daemon. `nearload.inputs` reads the files, `nearload.solving` has the methods, and `reports/solve_report.py`
prints the result. The *gap* bounds the share of the total delay that a better plan could save, and the *regret* is the
largest share of its own delay that one site could save by itself.
"""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer
from rich.console import Console

from nearload.cli.file_options import reads_files, warn
from nearload.inputs.reading import ReadOptions
from nearload.results import check_plot
from node.errors import UserError

SITES_NAMED = 5  # how many sites a warning lists


@reads_files()
def command(
    reading: ReadOptions,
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
    from nearload.inputs.sites import read_problem_and_tasks
    from nearload.reports.solve_report import draw_solution, print_json, print_tables, summarise
    from nearload.solving import solve

    if remove_cycles and method != "mine":
        raise UserError("--remove-cycles needs --method mine")
    if tolerance is not None and math.isnan(tolerance):
        raise UserError("--tolerance must be a number from 0 to 1")
    if plot:
        check_plot(plot)
    problem, task_list = read_problem_and_tasks(latency, sites, tasks, reading, replicas)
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
        print_json(solution, summary)
    else:
        print_tables(solution, summary)
    # Near capacity the solvers replace a queue's cost, which tends to infinity, by a parabola that stays finite.
    if overloaded := summary["overloaded"]:
        cause = "those queues grow without end, so their times are only penalties"
        warn(f"load is above capacity at {_list_sites(overloaded)}: {cause}")
    if near := summary["near_capacity"]:
        cause = "the latencies are true, but the plan, its prices and its total cost understate those queues"
        warn(f"utilisation is above 98% at {_list_sites(near)}: {cause}")
    if plot:
        draw_solution(solution, summary, plot)
    if not solution.converged:
        plural = "" if solution.iterations == 1 else "s"
        cause = f"stopped short of the tolerance after {solution.iterations} iteration{plural}"
        if method == "optimal" and max_iterations is None:
            raise UserError(f"{cause}: the gap proves only {solution.gap:.1e}")
        warn(cause)


def _list_sites(names: list[str]) -> str:
    return ", ".join(names[:SITES_NAMED]) + ", ..." * (len(names) > SITES_NAMED)
