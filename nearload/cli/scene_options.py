"""The options and the output that `nearload bench latency` and `nearload bench scenes` share.

A *scene* is a scenario of demand and faults, which both commands play through each balancer. See
`lab/bench/latency/scenes.py`.
"""

import itertools
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nearload.inputs.reading import ReadOptions
from nearload.lab.bench.latency import report
from nearload.lab.bench.latency.inputs import read_trace
from nearload.lab.bench.latency.results import LatencyResult, compare
from nearload.lab.bench.latency.scenes import SCENE_NAMES, STEADY, TRACE, Scene, Topology, make_scene
from nearload.lab.traffic.workers import BackendKind
from nearload.lab.traffic.workload import Distribution, Pattern
from nearload.results import check_plot, write_csv
from node.errors import UserError

MAX_REQUESTS = 250_000
"""The most requests in one run, warm-up included."""
MIN_REQUESTS = 10
"""The fewest requests that a run must count, after its warm-up."""
WORK_RANGE_MS = (1, 10_000)

SceneName = StrEnum("SceneName", {name: name for name in SCENE_NAMES})  # type: ignore[misc]

LatencyFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A matrix of round trips, as for solve.", show_default="five cities")
]
Sites = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="A site to run, the busiest first. Repeat it.", show_default="the first five"),
]
Workers = Annotated[str, typer.Option(metavar="N,N,...", help="Each site's workers. A short list repeats.")]
Scenes = Annotated[
    list[SceneName] | None,
    typer.Option(help="A scene to play. Repeat it.", show_default="the first four, or trace with --trace"),
]
Distributions = Annotated[
    list[Distribution] | None, typer.Option(help="How the work varies. Repeat it.", show_default="exponential")
]
Backends = Annotated[list[BackendKind] | None, typer.Option(help="A backend kind. Repeat it.", show_default="pool")]
Patterns = Annotated[list[Pattern] | None, typer.Option(help="How requests arrive. Repeat it.", show_default="poisson")]
TraceFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Requests with the columns time,size.")]
Seeds = Annotated[int, typer.Option(min=1, max=100, help="Runs of each scene.")]
FirstSeed = Annotated[int, typer.Option(min=0, help="The seed of the first run.")]
CsvFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Write every run's figures.")]
PlotFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the results, as PNG, SVG or PDF.")]


def parse_workers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise UserError(f"--workers: {text!r} is not a list of whole numbers such as 8,4,4") from None


def chosen_scenes(
    topology: Topology,
    names: Sequence[str] | None,
    works_ms: Sequence[float],
    distributions: Sequence[str] | None,
    trace_path: Path | None,
    lengths_ms: Callable[[float], tuple[float, float]],
    backends: Sequence[str] | None = None,
    patterns: Sequence[str] | None = None,
    reading: ReadOptions | None = None,
) -> list[Scene]:
    """Build a scene for every combination of the repeatable options, and check its size.

    `lengths_ms` returns the warm-up and the measured time for a given mean work.
    """
    names = names or ([TRACE] if trace_path else STEADY)
    if (TRACE in names) != bool(trace_path):
        raise UserError("--scene trace and --trace FILE go together")
    if not all(WORK_RANGE_MS[0] <= work_ms <= WORK_RANGE_MS[1] for work_ms in works_ms):
        raise UserError("--work-ms is from {:,} to {:,}".format(*WORK_RANGE_MS))
    trace = read_trace(trace_path, reading) if trace_path else None
    scenes = {}  # by their settings: some scenes ignore an option, and would otherwise be played twice
    kinds = backends or [BackendKind.POOL], patterns or [Pattern.POISSON], distributions or [Distribution.EXPONENTIAL]
    for backend, pattern, distribution, work_ms, name in itertools.product(*kinds, works_ms, names):
        scene = make_scene(str(name), topology, work_ms, distribution, *lengths_ms(work_ms), trace, backend, pattern)
        rate = max(sum(scene.rates(phase)) for phase in scene.phases)
        if rate * scene.end_ms > MAX_REQUESTS or rate * (scene.end_ms - scene.warm_up_ms) < MIN_REQUESTS:
            raise UserError(
                f"{name} with {work_ms:g} ms of work would have about {rate * scene.end_ms:,.0f} requests; a run has "
                f"at most {MAX_REQUESTS:,} and counts at least {MIN_REQUESTS}: change its length or the workers"
            )
        scenes[scene.name, work_ms, scene.distribution, scene.backend, scene.pattern] = scene
    return list(scenes.values())


class ResultWriter:
    """Collects the results. The CSV file is rewritten after every run, so an interrupted benchmark loses nothing."""

    def __init__(self, csv: Path | None, plot: Path | None) -> None:
        self.results: list[LatencyResult] = []
        self._csv, self._plot = csv, plot
        if plot:
            check_plot(plot)

    def add(self, results: Sequence[LatencyResult]) -> None:
        self.results += results
        if self._csv:
            write_csv(self._csv, LatencyResult._fields, self.results)

    def finish(self) -> None:
        """Print the summary, and draw the plot."""
        comparisons = compare(self.results)
        report.print_summary(comparisons)
        if self._plot:
            report.save_plot(comparisons, self._plot)
