"""`nearload bench solve`: the speed of the offline solvers."""

from pathlib import Path
from typing import Annotated

import typer

from nearload.inputs.latency import read_latency
from nearload.inputs.matrix import MAX_SITES

MAX_FULL_PROGRAM_SITES = 1000


def command(
    latency: Annotated[Path | None, typer.Option(help="Measured round trips in ms. Without it, all are 20 ms.")] = None,
    sites: Annotated[int, typer.Option(min=2, max=MAX_FULL_PROGRAM_SITES, help="Sites beside Clarabel.")] = 300,
    large: Annotated[int, typer.Option(min=0, max=MAX_SITES, help="Sites in the large run; 0 skips it.")] = 3000,
    repeats: Annotated[int, typer.Option(min=1, help="Runs of each solver beside Clarabel.")] = 3,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the instances.")] = 0,
) -> None:
    """Time the exact solver beside Clarabel on the full program, and both methods on a large network."""
    from nearload.lab.experiments import solver_speed

    measured = read_latency(latency).matrix if latency else None
    solver_speed.compare(measured, sites, repeats, seed)
    if large:
        solver_speed.large(measured, large, seed)
