"""Prints the results of the latency benchmarks as tables, and draws them.

*Avoidable delay* is latency less service time: the part that a balancer can affect. A *ratio* is nearload's figure
divided by that of the best other balancer.
"""

import itertools
import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table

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
    console.print("\nMean latency in ms. Ratios are adaptive routing's figure over that of the best other balancer.")
    console.print(_summary_table(comparisons))
    for distribution in dict.fromkeys(each.distribution for each in comparisons):
        if loaded := [each for each in comparisons if each.scene in LOADED and each.distribution == distribution]:
            ratio = math.prod(each.ratio("avoidable_ms") for each in loaded) ** (1 / len(loaded))
            title = f"Avoidable delay, {distribution} work"
            console.print(f"{title}, geometric mean of {len(loaded)} loaded scenes: {ratio:.2f}")
    for each, name in itertools.product(comparisons, NEARLOAD_MODES):
        if each.scene == STEP and name in each.runs:
            ratio = each.mean(name, "after_step")
            console.print(f"{each.title}, {name}: 2 to 3 s after the step, latency is {ratio:.2f} of its settled value")


def _summary_table(comparisons: Sequence[Comparison]) -> Table:
    """A cell is empty where a balancer did not play the scene: "hash" plays only conversations, and "steered" none."""
    played = dict.fromkeys(name for each in comparisons for name in each.runs)
    modes = [name for name in NEARLOAD_MODES if name in played]  # the last is always "adaptive"
    balancers = [name for name in played if name not in modes] + modes
    headers = [name.replace(" ", "\n") for name in balancers] + ["mean\nratio", "p99\nratio", "avoidable\nratio"]
    headers += [f"{name}\nmean ratio" for name in modes[:-1]] + [f"{name}\nerrors" for name in ("best other", *modes)]
    rows = table("scene", "best other", *headers, labels=2)
    for each in comparisons:
        cells = [figure(each.mean(name, "mean_ms")) if name in each.runs else "" for name in balancers]
        cells += [f"{each.ratio(field):.2f}" for field in ("mean_ms", "p99_ms", "avoidable_ms")]
        cells += [f"{each.ratio('mean_ms', name):.2f}" if name in each.runs else "" for name in modes[:-1]]
        cells += [f"{each.mean(name, 'errors'):.0f}" if name in each.runs else "" for name in (each.best, *modes)]
        rows.add_row(each.title, each.best, *cells)
    return rows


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
            label = figure(delays[position])
            axes.annotate(label, (max(seeds), position), (4, 0), textcoords="offset points", va="center", size=8)
        axes.set_title(each.title, size=10)
        axes.margins(x=0.2)
        axes.invert_yaxis()
        axes.tick_params(labelleft=number % columns == 0, left=False, labelsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    picture.supxlabel("mean latency less service time, in ms (dots are seeds)", size=10)
    save_figure(picture, path)
