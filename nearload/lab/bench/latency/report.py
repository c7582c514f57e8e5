"""Prints the results of the latency benchmarks as tables, and draws them.

*Avoidable delay* is latency less service time: the part that a balancer can affect. A *ratio* is nearload's figure
divided by that of the best other balancer.
"""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console

from nearload.lab.bench.latency.results import ADAPTIVE, FRACTIONS, NEARLOAD_MODES, STEERED, Comparison
from nearload.lab.bench.latency.scenes import LOADED, STEP
from nearload.reports.terminal import figure, table
from nearload.results import new_figure, save_figure

TABLE_WIDTH = 240  # characters: enough that no row wraps, whatever the terminal
PANELS_PER_ROW = 4
_COLOURS = {ADAPTIVE: "#1565c0", FRACTIONS: "#90caf9", STEERED: "#00897b"}
_OTHERS_COLOUR = "#9e9e9e"


def _console() -> Console:
    return Console(highlight=False, markup=False, width=TABLE_WIDTH)


def print_summary(comparisons: Sequence[Comparison]) -> None:
    """Print a row for each scene, and then the figures that sum up the loaded scenes and the step."""
    console = _console()
    balancers = list(comparisons[0].runs)
    headers = [name.replace(" ", "\n") for name in balancers]
    modes = [name for name in NEARLOAD_MODES if name in balancers]  # the last is always "adaptive"
    extra = [*(f"{name}\nmean ratio" for name in modes[:-1]), *(f"{name}\nerrors" for name in ("best other", *modes))]
    rows = table("scene", "best other", *headers, "mean\nratio", "p99\nratio", "avoidable\nratio", *extra, labels=2)
    for each in comparisons:
        ratios = [each.ratio(field) for field in ("mean_ms", "p99_ms", "avoidable_ms")]
        ratios += (each.ratio("mean_ms", name) for name in modes[:-1])
        errors = (f"{each.mean(name, 'errors'):.0f}" for name in (each.best, *modes))
        means = (figure(each.mean(name, "mean_ms")) for name in balancers)
        rows.add_row(each.title, each.best, *means, *(f"{ratio:.2f}" for ratio in ratios), *errors)
    console.print("\nMean latency in ms. Ratios are adaptive routing's figure over that of the best other balancer.")
    console.print(rows)
    for distribution in dict.fromkeys(each.distribution for each in comparisons):
        loaded = [each for each in comparisons if each.scene in LOADED and each.distribution == distribution]
        if loaded:
            ratio = math.prod(each.ratio("avoidable_ms") for each in loaded) ** (1 / len(loaded))
            console.print(
                f"Avoidable delay, {distribution} work, geometric mean of {len(loaded)} loaded scenes: {ratio:.2f}"
            )
    for each in comparisons:
        for name in NEARLOAD_MODES:
            if each.scene == STEP and name in each.runs:
                ratio = each.mean(name, "after_step")
                console.print(
                    f"{each.title}, {name}: 2 to 3 s after the step, latency is {ratio:.2f} of its settled value"
                )


def print_details(comparison: Comparison) -> None:
    """Print a row for each balancer in one scene."""

    def spread(name: str, field: str) -> str:
        values = comparison.values(name, field)
        deviation = f" ± {figure(statistics.stdev(values))}" if len(values) > 1 and math.isfinite(sum(values)) else ""
        return figure(comparison.mean(name, field)) + deviation

    rows = table("balancer", "mean ms", "p99 ms", "avoidable ms", "errors")
    for name in comparison.runs:
        rows.add_row(name, *(spread(name, field) for field in ("mean_ms", "p99_ms", "avoidable_ms", "errors")))
    requests = comparison.mean(ADAPTIVE, "requests")
    _console().print(f"\n{comparison.title}: {requests:,.0f} requests a run, ± the standard deviation over seeds", rows)


def save_plot(comparisons: Sequence[Comparison], path: Path) -> None:
    """Draw a panel for each scene, with each balancer's avoidable delay as a bar, and a dot for each seed."""
    columns = min(PANELS_PER_ROW, len(comparisons))
    rows = math.ceil(len(comparisons) / columns)
    picture = new_figure(1.5 + 2.6 * columns, 0.5 + 2.1 * rows)
    for number, each in enumerate(comparisons):
        axes = picture.add_subplot(rows, columns, number + 1)
        names = list(each.runs)
        delays = [each.mean(name, "avoidable_ms") for name in names]
        axes.barh(names, delays, color=[_COLOURS.get(name, _OTHERS_COLOUR) for name in names])
        for position, name in enumerate(names):
            seeds = each.values(name, "avoidable_ms")
            axes.plot(seeds, [position] * len(seeds), ".", color="black", markersize=3)
            axes.annotate(
                figure(delays[position]),
                (max(seeds), position),
                (4, 0),
                textcoords="offset points",
                va="center",
                size=8,
            )
        axes.set_title(each.title, size=10)
        axes.margins(x=0.2)
        axes.invert_yaxis()
        axes.tick_params(labelleft=number % columns == 0, left=False, labelsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    picture.supxlabel("mean latency less service time, in ms (dots are seeds)", size=10)
    save_figure(picture, path)
