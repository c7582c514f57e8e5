"""`nearload bench scenes`: plays scenes on virtual time (`lab/bench/latency/simulation.py`), and prints the results."""

from typing import Annotated

import typer

from nearload.cli import scene_options as options
from nearload.cli.file_options import reads_files
from nearload.inputs.reading import ReadOptions
from nearload.lab.bench.latency.inputs import read_topology
from nearload.lab.bench.latency.simulation import simulate

MAX_SITES = 50
DEFAULT_WORKS_MS = (20.0, 100.0, 1000.0)
# Each part of a run lasts a fixed time, which the control plane needs to settle, plus a multiple of the mean work,
# which the queues need.
WARM_UP_MS, WARM_UP_WORKS = 4000.0, 120
MEASURED_MS, MEASURED_WORKS = 10_000.0, 300


@reads_files(always_fills=True)
def command(
    reading: ReadOptions,
    latency: options.LatencyFile = None,
    site: options.Sites = None,
    workers: options.Workers = "8,4",
    scene: options.Scenes = None,
    work_ms: Annotated[
        list[float] | None, typer.Option(help="Mean work. Repeat it.", show_default="20, 100, 1000")
    ] = None,
    distribution: options.Distributions = None,
    backend: options.Backends = None,
    pattern: options.Patterns = None,
    trace: options.TraceFile = None,
    length: Annotated[float, typer.Option(min=0.01, max=100, help="A factor on the length of each run.")] = 1.0,
    fractions: Annotated[bool, typer.Option(help="Run fixed fractions too, beside adaptive routing.")] = True,
    steered: Annotated[bool, typer.Option(help="Run adaptive routing with HAProxy as the data plane too.")] = False,
    seeds: options.Seeds = 1,
    seed: options.FirstSeed = 1,
    csv: options.CsvFile = None,
    plot: options.PlotFile = None,
) -> None:
    """Simulate each request through nearload's own routing and estimation code, beside other policies."""

    def lengths_ms(mean_ms: float) -> tuple[float, float]:
        return length * (WARM_UP_MS + WARM_UP_WORKS * mean_ms), length * (MEASURED_MS + MEASURED_WORKS * mean_ms)

    topology = read_topology(latency, reading, site or (), options.parse_workers(workers), MAX_SITES)
    works_ms = work_ms or DEFAULT_WORKS_MS
    scenes = options.chosen_scenes(
        topology, scene, works_ms, distribution, trace, lengths_ms, backend, pattern, reading
    )
    writer = options.ResultWriter(csv, plot)
    for number, each in enumerate(scenes, 1):
        typer.echo(f"scene {number} of {len(scenes)}: {each.name}, {each.work_ms:g} ms, {each.distribution}", err=True)
        for run in range(seed, seed + seeds):
            writer.add(list(simulate(each, run, fractions, steered)))
    writer.finish()
