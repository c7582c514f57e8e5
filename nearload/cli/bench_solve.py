"""`nearload bench solve`: the speed of the offline solvers."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

from nearload.cli.file_options import reads_files
from nearload.inputs.latency import read_all
from nearload.inputs.matrix import MAX_SITES
from nearload.inputs.reading import ReadOptions
from node.errors import UserError

MAX_FULL_PROGRAM_SITES = 1000  # the baseline has a variable for every pair of sites
# The default numbers of sites in the small and the large runs, for each cost model.
LINEAR_SITES, LINEAR_LARGE = 300, 3000
QUEUE_SITES, QUEUE_LARGE = 100, 1000


class SolverMethod(StrEnum):
    """The values of `--method`. Typer needs an enum for the choices of a repeatable option."""

    OPTIMAL = "optimal"
    MINE = "mine"
    SELFISH = "selfish"


@reads_files()
def command(
    reading: ReadOptions,
    latency: Annotated[
        Path | None, typer.Option(help="Measured round trips, for the linear model. Without it, all are 20 ms.")
    ] = None,
    only: Annotated[Literal["linear", "queue"] | None, typer.Option(help="Run just this model.")] = None,
    sites: Annotated[
        int | None,
        typer.Option(
            min=2, max=MAX_FULL_PROGRAM_SITES, help="Sites in the small runs.", show_default="300; queues 100"
        ),
    ] = None,
    large: Annotated[
        int | None,
        typer.Option(
            min=0, max=MAX_SITES, help="Sites in the large runs; 0 skips them.", show_default="3000; queues 1000"
        ),
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, help="Runs beside Clarabel, and instances of queues.")] = 3,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the instances.")] = 0,
    method: Annotated[list[SolverMethod] | None, typer.Option(help="For queues, only this one. Repeat it.")] = None,
    against: Annotated[
        str | None, typer.Option(metavar="REVISION", help="For queues, also run this git revision of nearload.")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, help="Seconds of processor time that a run with queues may take.")] = 120,
) -> None:
    """Time the solvers: with the linear model beside Clarabel on the full program, and with queues."""
    from nearload.lab.experiments import queue_speed, solver_speed  # here, so that help works without the solvers

    if against and only == "linear":
        raise UserError("--against compares the queue model, which --only linear leaves out")
    if latency and only == "queue":
        raise UserError("--latency is for the linear model, which --only queue leaves out")
    measured = read_all(latency, reading).matrix if latency else None
    if only != "queue":
        solver_speed.compare(measured, sites or LINEAR_SITES, repeats, seed)
        if large != 0:
            solver_speed.large(measured, large or LINEAR_LARGE, seed)
    if only != "linear":
        sizes = sites or QUEUE_SITES, QUEUE_LARGE if large is None else large
        queue_speed.compare(method or list(SolverMethod), *sizes, repeats, seed, against, limit)
