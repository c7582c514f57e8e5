"""`nearload bench scale`."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, get_args

import typer
from rich.console import Console
from rich.status import Status

from nearload.cli.file_options import reads_files
from nearload.cli.options import LatencyPath, matrix_for
from nearload.inputs.reading import Reading
from nearload.lab.simulator.scale import Demand, Scaling, measure_scale
from nearload.lab.simulator.signing_cost import SigningOverhead, compare_signing
from nearload.reports.terminal import figure, table

DEFAULT_SITES = [10, 30, 100]
_HEADERS = (
    *("sites", "demand", "to 2%\nrounds", "to 2%\ns", "to 0.1%\nrounds", "to 0.1%\ns", "busy\nkB/s"),
    *("settled\nmsg/s", "settled\nkB/s", "settled\nCPU %", "step ms\np99.9", "step ms\nmax"),
    *("again\nto 2%, s", "again\nto 0.1%, s"),
)
_COST_HEADERS = ("sites", "demand", "phase", "records", "kB/s", "CPU %", "step ms\np99", "step ms\np99.9")


@reads_files()
def command(
    reading: Reading,
    sites: Annotated[
        list[int] | None, typer.Option(min=2, max=1000, help="A cluster size; repeat it. By default 10, 30 and 100.")
    ] = None,
    demand: Annotated[Demand | None, typer.Option(help="By default, both.")] = None,
    latency: LatencyPath = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    unsigned: Annotated[bool, typer.Option("--unsigned", help="As without TLS: sites do not sign records.")] = False,
    signing_cost: Annotated[
        bool, typer.Option("--signing-cost", help="Only compare signed with unsigned, side by side and briefly.")
    ] = False,
) -> None:
    """Simulate large clusters: rounds to the optimum in two surges, and each site's bytes and processor time."""
    sizes = sites or DEFAULT_SITES
    matrix, errors = matrix_for(latency, max(sizes), reading), Console(stderr=True)
    results = table(*_COST_HEADERS, labels=4) if signing_cost else table(*_HEADERS, labels=2)
    for size in sizes:
        for kind in [demand] if demand else get_args(Demand):
            with errors.status("") as status:
                progress = partial(_show, status, f"{size} sites, {kind}: ")
                if signing_cost:
                    rows = list(_cost_rows(compare_signing(size, kind, matrix, seed, progress)))
                else:
                    rows = [[*map(figure, _figures(measure_scale(size, kind, matrix, seed, progress, not unsigned)))]]
            for row in rows:
                results.add_row(str(size), kind, *row)
    Console(width=150).print(results)


def _show(status: Status, label: str, stage: str) -> None:
    status.update(label + stage)


def _cost_rows(phases: dict[str, tuple[SigningOverhead, SigningOverhead]]) -> Iterator[list[str]]:
    for phase, (unsigned, signed) in phases.items():
        yield [phase, "unsigned", *map(figure, unsigned)]
        yield [phase, "signed", *map(figure, signed)]
        yield [phase, "ratio", *(f"{after / before:.2f}" for before, after in zip(unsigned, signed, strict=True))]


def _figures(run: Scaling) -> list[float | None]:
    times: list[float | None] = []
    for seconds in (run.seconds_to_2_percent, run.seconds_to_01_percent):
        times += [seconds and seconds / run.round_s, seconds]
    settled = run.messages_per_s, run.kb_per_s, run.cpu_percent
    again = run.again_to_2_percent, run.again_to_01_percent
    return [*times, run.busy_kb_per_s, *settled, run.step_p999_ms, run.step_max_ms, *again]
