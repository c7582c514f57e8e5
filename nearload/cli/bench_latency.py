"""`nearload bench latency`."""

from typing import Annotated

import typer

from nearload.cli import scene_options as options
from nearload.lab.bench import programs
from nearload.lab.bench.latency import report
from nearload.lab.bench.latency.inputs import read_world
from nearload.lab.bench.latency.live import run_live
from nearload.lab.bench.latency.outcomes import compare
from nearload.lab.bench.latency.peers import PEERS
from nearload.lab.rig.processes import ProcessFailed
from node.errors import UserError

MAX_SITES = 8
LATE_MS = 10.0


def command(
    latency: options.LatencyFile = None,
    unit: options.LatencyUnit = "ms",
    site: options.Sites = None,
    workers: options.Workers = "4",
    scene: options.Scenes = None,
    work_ms: Annotated[list[float] | None, typer.Option(help="Mean work. Repeat it.", show_default="100")] = None,
    distribution: options.Distributions = None,
    trace: options.TraceFile = None,
    seconds: Annotated[float, typer.Option(min=1, max=3600, help="The counted time of each run.")] = 25,
    warm_up: Annotated[float, typer.Option(min=0, max=3600, help="Seconds of load before it.")] = 10,
    seeds: options.Seeds = 3,
    seed: options.FirstSeed = 1,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
) -> None:
    """Measure the latency of real daemons beside HAProxy, nginx and Envoy, over emulated distances."""
    world = read_world(latency, unit, site or (), options.parse_workers(workers), MAX_SITES)
    lengths_ms = (1000 * warm_up, 1000 * seconds)
    scenes = options.chosen_scenes(world, scene, work_ms or [100.0], distribution, trace, lambda _: lengths_ms)
    results, peers = options.Results(csv, plot), _installed_peers()
    for each in scenes:
        for run in range(seed, seed + seeds):
            try:
                outcomes, lag_ms = run_live(each, run, peers)
            except (ProcessFailed, OSError) as error:
                raise UserError(f"the benchmark's processes failed: {error}") from None
            results.add(outcomes)
            warning = ": this machine is too busy for these figures" if lag_ms > LATE_MS else ""
            typer.echo(f"{each.name}, seed {run}: 99% of requests left within {lag_ms:.1f} ms{warning}", err=True)
        report.print_details(compare(results.outcomes)[-1])
    results.finish()


def _installed_peers() -> list[str]:
    for proxy in dict.fromkeys(proxy for proxy, _ in PEERS.values()):
        typer.echo(f"{proxy} {programs.version(proxy) if programs.find(proxy) else 'is not installed'}", err=True)
    peers = [name for name, (proxy, _) in PEERS.items() if programs.find(proxy)]
    if not peers:
        programs.require("haproxy")
    return peers
