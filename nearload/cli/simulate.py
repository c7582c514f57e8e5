"""`nearload simulate`."""

import statistics
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from nearload.cli.file_options import reads_files
from nearload.cli.options import LatencyPath, matrix_for
from nearload.inputs.reading import Reading
from nearload.lab.simulator.storm import TOLERANCE, run_storm
from node.config.services import MAX_SERVICES


@reads_files()
def command(
    reading: Reading,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    seeds: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="How many seeds. With 1, its faults are listed.")
    ] = 20,
    sites: Annotated[int | None, typer.Option(min=2, max=300, help="By default, from 3 to 6 by seed.")] = None,
    services: Annotated[int, typer.Option(min=1, max=MAX_SERVICES, help="The default one included.")] = 1,
    latency: LatencyPath = None,
) -> None:
    """Run the daemon's protocol through random faults on virtual time, and check that it recovers the optimum."""
    matrix, console = matrix_for(latency, sites or 2, reading), Console(stderr=True)
    recoveries_s, failures = [], 0
    for number in track(range(seed, seed + seeds), "seeds", console=console, disable=not console.is_terminal):
        outcome = run_storm(number, sites, matrix, services)
        if seeds == 1:
            print(*outcome.events, sep="\n")
        if outcome.recovery_s is None:
            failures += 1
            print(f"seed {number} fails: {outcome.failure}; replay it with --seed {number} --seeds 1", flush=True)
        else:
            recoveries_s.append(outcome.recovery_s)
    print(f"{seeds - failures} of {seeds} seeds kept every invariant and came within {TOLERANCE:.0%} of the optimum")
    if recoveries_s:
        print(f"recovery took {statistics.median(recoveries_s):.1f} s at the median, {max(recoveries_s):.1f} s at most")
    raise typer.Exit(1 if failures else 0)
