"""The commands that run the control-plane simulator: `nearload simulate`, `bench scale` and `bench services`."""

import itertools
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, get_args

import typer
from rich.console import Console
from rich.progress import track

from coordinator.model.arrays import Floats
from nearload.cli.file_options import reads_files
from nearload.inputs.latency import read_all
from nearload.inputs.reading import ReadOptions
from nearload.lab.simulator.fault_injection import TOLERANCE, run_with_faults
from nearload.lab.simulator.overhead import SiteOverhead, compare_signing, measure_services
from nearload.lab.simulator.scale import Demand, ScaleResult, measure_scale
from nearload.reports.terminal import figure, table
from node.config.services import MAX_SERVICES
from node.errors import UserError

LatencyPath = Annotated[
    Path | None,
    typer.Option("--latency", metavar="FILE", help="Round trips to draw sites from. By default, a random map."),
]
DEFAULT_SITES = [10, 30, 100]
_SCALE_COLUMNS = (
    *("sites", "demand", "to 2%\nrounds", "to 2%\ns", "to 0.1%\nrounds", "to 0.1%\ns", "busy\nkB/s"),
    *("settled\nmsg/s", "settled\nkB/s", "settled\nCPU %", "step ms\np99.9", "step ms\nmax"),
    *("again\nto 2%, s", "again\nto 0.1%, s"),
)
_SIGNING_COLUMNS = ("sites", "demand", "phase", "records", "kB/s", "CPU %", "step ms\np99", "step ms\np99.9")


@reads_files()
def command(
    reading: ReadOptions,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    seeds: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="How many seeds. With 1, its faults are listed.")
    ] = 20,
    sites: Annotated[int | None, typer.Option(min=2, max=300, help="By default, from 3 to 6 by seed.")] = None,
    services: Annotated[
        int, typer.Option(min=1, max=MAX_SERVICES, help="The number of services, including the default one.")
    ] = 1,
    latency: LatencyPath = None,
) -> None:
    """Run the daemon's protocol through random faults on virtual time, and check that it recovers the optimum."""
    matrix = _read_matrix(latency, sites or 2, reading)
    console = Console(stderr=True)
    recoveries_s = []
    for number in track(range(seed, seed + seeds), "seeds", console=console, disable=not console.is_terminal):
        outcome = run_with_faults(number, sites, matrix, services)
        if seeds == 1:
            print(*outcome.events, sep="\n")
        if outcome.recovery_s is None:
            print(f"seed {number} fails: {outcome.failure}; replay it with --seed {number} --seeds 1", flush=True)
        else:
            recoveries_s.append(outcome.recovery_s)
    print(f"{len(recoveries_s)} of {seeds} seeds kept every invariant and came within {TOLERANCE:.0%} of the optimum")
    if recoveries_s:
        print(f"recovery took {statistics.median(recoveries_s):.1f} s at the median, {max(recoveries_s):.1f} s at most")
    raise typer.Exit(0 if len(recoveries_s) == seeds else 1)


@reads_files()
def bench_scale(
    reading: ReadOptions,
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
    matrix = _read_matrix(latency, max(sizes), reading)
    results = table(*_SIGNING_COLUMNS, labels=4) if signing_cost else table(*_SCALE_COLUMNS, labels=2)
    with Console(stderr=True).status("") as status:

        def progress(stage: str) -> None:
            status.update(f"{size} sites, {kind}: {stage}")

        for size, kind in itertools.product(sizes, [demand] if demand else get_args(Demand)):
            if signing_cost:
                for row in _signing_rows(compare_signing(size, kind, matrix, seed, progress)):
                    results.add_row(str(size), kind, *row)
            else:
                run = measure_scale(size, kind, matrix, seed, progress, signed=not unsigned)
                results.add_row(str(size), kind, *map(figure, _scale_figures(run)))
    Console(width=150).print(results)


def _signing_rows(phases: dict[str, list[SiteOverhead]]) -> Iterator[list[str]]:
    for phase, (unsigned, signed) in phases.items():
        yield [phase, "unsigned", *map(figure, unsigned)]
        yield [phase, "signed", *map(figure, signed)]
        yield [phase, "ratio", *(f"{after / before:.2f}" for before, after in zip(unsigned, signed, strict=True))]


def _scale_figures(run: ScaleResult) -> list[float | None]:
    """Return the figures in the order of `_SCALE_COLUMNS`."""
    times: list[float | None] = []
    for seconds in (run.seconds_to_2_percent, run.seconds_to_01_percent):
        times += [seconds and seconds / run.round_s, seconds]
    settled = run.messages_per_s, run.kb_per_s, run.cpu_percent
    again = run.again_to_2_percent, run.again_to_01_percent
    return [*times, run.busy_kb_per_s, *settled, run.step_p999_ms, run.step_max_ms, *again]


def bench_services(
    sites: Annotated[int, typer.Option(min=2, max=300)] = 20,
    services: Annotated[
        int, typer.Option(min=2, max=MAX_SERVICES, help="The number of services, including the default one.")
    ] = 50,
    busy: Annotated[int, typer.Option(min=1, help="How many of the services get requests.")] = 5,
    seconds: Annotated[float, typer.Option(min=2, max=600, help="Seconds of virtual time to measure.")] = 20,
    latency: LatencyPath = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Simulate a cluster with many services, and compare each site's bytes and processor time with those of one."""
    if busy > services:
        raise UserError(f"--busy {busy} is more than --services {services}")
    mixes = list(dict.fromkeys([(1, 1), (services, 1), (services, busy)]))
    with Console(stderr=True).status("simulating"):
        costs = measure_services(sites, mixes, seconds, _read_matrix(latency, sites, ReadOptions()), seed)
    results = table("services", "busy", "kB/s", "bytes\nratio", "CPU %", "CPU\nratio", "above the\noptimum", labels=0)
    for mix, cost in zip(mixes, costs, strict=True):
        results.add_row(
            *map(str, mix),
            *(figure(cost.kb_per_s), f"{cost.kb_per_s / costs[0].kb_per_s:.2f}"),
            *(figure(cost.cpu_percent), f"{cost.cpu_percent / costs[0].cpu_percent:.2f}"),
            f"{cost.worst_error:.2%}",
        )
    Console().print(results)


def _read_matrix(path: Path | None, sites: int, reading: ReadOptions) -> Floats | None:
    """Read the `--latency` file, if one is given. It must have at least `sites` sites."""
    if path is None:
        return None
    matrix = read_all(path, reading).matrix
    if len(matrix) < sites:
        raise UserError(f"{path}: has {len(matrix)} sites, but {sites} are needed")
    return matrix
