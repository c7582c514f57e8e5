"""A solution as a picture: who runs whose requests, and each site's demand beside its load."""

from pathlib import Path

import numpy as np

from nearload.reports.summary import Summary
from nearload.reports.terminal import percent, plain
from nearload.results import new_figure, save_figure
from nearload.solution import Solution

MAX_NAMED_SITES = 50
MAX_NUMBERED_SITES = 12
MAX_LABEL_LETTERS = 24
MAX_CELLS = 250


def draw_solution(solution: Solution, summary: Summary, path: Path) -> None:
    size = len(solution.problem)
    height = 5.0 if size <= MAX_NUMBERED_SITES else 9.0
    figure = new_figure(1.8 * height, height)
    shares, loads = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    figure.suptitle(f"{summary['method']}: total cost {summary['total_cost']:,.1f}, gap {summary['gap']:.0e}")

    # Several sites share a cell where one would be too small to see.
    starts = np.arange(0, size, -(-size // MAX_CELLS))
    cells = np.maximum.reduceat(np.maximum.reduceat(solution.fractions, starts, axis=0), starts, axis=1)
    extent = (-0.5, size - 0.5, size - 0.5, -0.5)
    image = shares.imshow(cells, cmap="Blues", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest")
    shares.set(xlabel="runs at", ylabel="requests of")
    if size <= MAX_NUMBERED_SITES:
        for origin, server in np.argwhere(solution.fractions >= 0.005):
            share = solution.fractions[origin, server]
            shares.text(server, origin, percent(share), ha="center", va="center", color="w" if share > 0.55 else "k")
    else:
        figure.colorbar(image, ax=shares, label="share")
    if size <= MAX_NAMED_SITES:
        labels = [plain(name).plain[-MAX_LABEL_LETTERS:] for name in summary["sites"]]
        shares.set_xticks(range(size), labels, rotation=45, ha="right", fontsize="small")
        shares.set_yticks(range(size), labels, fontsize="small")

    rows = np.arange(size)
    loads.barh(rows - 0.2, summary["demand"], 0.4, label="own demand", color="silver")
    loads.barh(rows + 0.2, summary["loads"], 0.4, label="load", color="tab:blue")
    loads.set(xlabel="requests" if summary["model"] == "linear" else "requests/s", ylim=(size - 0.5, -0.5))
    loads.legend()
    save_figure(figure, path)
