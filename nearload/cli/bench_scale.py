"""`nearload bench scale`."""

from typing import Annotated, get_args

import typer
from rich.console import Console

from nearload.cli.options import LatencyPath, matrix_for
from nearload.lab.simulator.scale import Demand, Scaling, measure_scale
from nearload.reports.terminal import figure, table

DEFAULT_SITES = [10, 30, 100]


def command(
    sites: Annotated[
        list[int] | None, typer.Option(min=2, max=1000, help="A cluster size; repeat it. By default 10, 30 and 100.")
    ] = None,
    demand: Annotated[Demand | None, typer.Option(help="By default, both.")] = None,
    latency: LatencyPath = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Simulate large clusters: rounds to the optimum in two surges, and each site's bytes and processor time."""
    sizes = sites or DEFAULT_SITES
    matrix, errors = matrix_for(latency, max(sizes)), Console(stderr=True)
    results = table(
        *("sites", "demand", "to 2%\nrounds", "to 2%\ns", "to 0.1%\nrounds", "to 0.1%\ns", "busy\nkB/s"),
        *("settled\nmsg/s", "settled\nkB/s", "settled\nCPU %", "step ms\np99.9", "step ms\nmax"),
        *("again\nto 2%, s", "again\nto 0.1%, s"),
        labels=2,
    )
    for size in sizes:
        for kind in [demand] if demand else get_args(Demand):
            with errors.status("") as status:
                label = f"{size} sites, {kind}: "
                run = measure_scale(size, kind, matrix, seed, lambda stage: status.update(label + stage))  # noqa: B023
            results.add_row(str(size), kind, *map(figure, _figures(run)))
    Console(width=150).print(results)


def _figures(run: Scaling) -> list[float | None]:
    times: list[float | None] = []
    for seconds in (run.seconds_to_2_percent, run.seconds_to_01_percent):
        times += [seconds and seconds / run.round_s, seconds]
    settled = run.messages_per_s, run.kb_per_s, run.cpu_percent
    again = run.again_to_2_percent, run.again_to_01_percent
    return [*times, run.busy_kb_per_s, *settled, run.step_p999_ms, run.step_max_ms, *again]
