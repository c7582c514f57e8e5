"""`nearload bench latency`: plays scenes on real processes (`lab/bench/latency/live.py`), and prints the results."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Annotated

import typer

from nearload.cli import scene_options as options
from nearload.cli.file_options import reads_files
from nearload.inputs.reading import ReadOptions
from nearload.lab.bench import programs
from nearload.lab.bench.latency import report
from nearload.lab.bench.latency.inputs import read_topology
from nearload.lab.bench.latency.live import CLUSTER_COST, CONTENDERS, run_live
from nearload.lab.bench.latency.proxies import PROXIES
from nearload.lab.bench.latency.results import ADAPTIVE, DIRECT, NEARLOAD_MODES, STEERED, compare
from nearload.lab.bench.latency.scenes import SIMULATED_ONLY
from nearload.lab.rig.processes import ProcessFailed
from nearload.lab.traffic.load import NOTABLE_LAG_MS
from node.errors import UserError

MAX_SITES = 8

ContenderName = StrEnum("Contender", {name: name.replace(" ", "-") for name in CONTENDERS})  # type: ignore[misc]


@reads_files(always_fills=True)
def command(
    reading: ReadOptions,
    latency: options.LatencyFile = None,
    site: options.Sites = None,
    workers: options.Workers = "4",
    scene: options.Scenes = None,
    work_ms: Annotated[list[float] | None, typer.Option(help="Mean work. Repeat it.", show_default="100")] = None,
    distribution: options.Distributions = None,
    backend: options.Backends = None,
    pattern: options.Patterns = None,
    trace: options.TraceFile = None,
    contender: Annotated[
        list[ContenderName] | None,
        typer.Option(
            help="A balancer to run beside adaptive routing. Repeat it.", show_default="all that are installed"
        ),
    ] = None,
    at_once: Annotated[
        int, typer.Option(min=1, help=f"Balancers that run at the same time. A cluster counts as {CLUSTER_COST}.")
    ] = 5,
    seconds: Annotated[float, typer.Option(min=1, max=3600, help="The measured time of each run.")] = 25,
    warm_up: Annotated[float, typer.Option(min=0, max=3600, help="Seconds of load before that.")] = 10,
    seeds: options.Seeds = 3,
    seed: options.FirstSeed = 1,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
) -> None:
    """Measure the latency of real daemons beside HAProxy, nginx, Envoy and no balancer, over emulated distances."""
    topology = read_topology(latency, reading, site or (), options.parse_workers(workers), MAX_SITES)
    lengths_ms = (1000 * warm_up, 1000 * seconds)
    scenes = options.chosen_scenes(
        topology, scene, work_ms or [100.0], distribution, trace, lambda _: lengths_ms, backend, pattern, reading
    )
    if simulated_only := [each.name for each in scenes if each.name in SIMULATED_ONLY]:
        raise UserError(f"the live testbed cannot stage {simulated_only[0]}: only `nearload bench scenes` plays it")
    writer = options.ResultWriter(csv, plot)
    names = _contenders([each.name for each in contender or ()])
    for each in scenes:
        for run in range(seed, seed + seeds):
            try:
                results, lag_ms = run_live(each, run, names, at_once)
            except (ProcessFailed, OSError) as error:
                raise UserError(f"the benchmark's processes failed: {error}") from None
            writer.add(results)
            warning = ": this machine is too busy for these figures" if lag_ms > NOTABLE_LAG_MS else ""
            typer.echo(f"{each.name}, seed {run}: 99% of requests left within {lag_ms:.1f} ms{warning}", err=True)
        report.print_details(compare(writer.results)[-1])
    writer.finish()


def _contenders(chosen: Sequence[str]) -> list[str]:
    """The balancers to run: those chosen and adaptive routing, or else all that are installed."""
    if chosen and not set(chosen) - set(NEARLOAD_MODES):
        raise UserError(f"--contender: add one to compare nearload with, such as {DIRECT}")
    names = [name for name in CONTENDERS if not chosen or name in (*chosen, ADAPTIVE)]
    needs: dict[str, programs.Proxy] = {name: proxy for name, (proxy, _) in PROXIES.items()}
    needs[STEERED] = "haproxy"
    for proxy in dict.fromkeys(needs[name] for name in names if name in needs):
        if chosen:
            programs.require(proxy)
        typer.echo(f"{proxy} {programs.version(proxy)}", err=True)
    return [name for name in names if name not in needs or programs.find(needs[name])]
