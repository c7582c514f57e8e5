"""The result of `nearload solve`, as JSON, as terminal tables and as a plot.

`summarise` computes the figures once, under the keys of the JSON output, and all three forms are made from that. Rates
are per second here, as in the sites file, whereas a `Solution` has them per ms. docs/reference/solve.md explains each
figure.
"""

import io
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from coordinator.model.arrays import Floats
from nearload.reports.terminal import ABSENT, figure, percent, plain, table
from nearload.results import new_figure, save_figure
from nearload.solution import Solution
from nearload.solving import price_of_anarchy
from nearload.tasks import Task, assign_tasks

Summary = dict[str, Any]
MS_PER_SECOND = 1000

SHARES_SHOWN = 5  # how many sites the column "runs at" names in each row
LEAST_SHARE_SHOWN = 1e-5  # a smaller share is the solver's rounding noise
TASKS_SHOWN = 200
PIPE_COLUMNS = 200  # the least width of output that is not a terminal, so that rows do not wrap

MAX_NAMED_SITES = 50  # up to this many sites, the plot's axes show their names
MAX_NUMBERED_SITES = 12  # up to this many, the heat map's cells show their percentages
MAX_LABEL_LETTERS = 24
MAX_CELLS = 250  # along each side of the heat map


def summarise(solution: Solution, tasks: Sequence[Task]) -> Summary:
    """Returns the JSON output but for `fractions`, which is too large to copy and which `print_json` adds."""
    problem = solution.problem
    servers = problem.servers
    scale = 1 if servers.linear else MS_PER_SECOND
    sent = float(solution.loads.sum())
    summary: Summary = {
        "sites": list(problem.names),
        "model": "linear" if servers.linear else "queue",
        "method": solution.method,
        "replicas": problem.replicas,
        "demand": _json_list(problem.demand * scale),
        "loads": _json_list(solution.loads * scale),
        "prices": _json_list(solution.prices),
        "total_cost": solution.total_cost,
        "mean_latency_ms": float(np.nansum(solution.latency_ms * solution.flows.sum(axis=1))) / sent if sent else None,
        "gap": solution.gap,
        "iterations": solution.iterations,
        "converged": solution.converged,
        "latency_ms": _json_list(solution.latency_ms),
        "alone_ms": _json_list(solution.alone_ms),
        "gain_ms": _json_list(solution.alone_ms - solution.latency_ms),
        "overloaded": [problem.names[site] for site in np.flatnonzero(servers.overloaded(solution.loads))],
        "near_capacity": [problem.names[site] for site in np.flatnonzero(servers.near_capacity(solution.loads))],
    }
    if solution.method == "mine":
        summary |= {"distance_bound": solution.distance_bound(), "cycle_saving": solution.cycle_saving()}
    if solution.method == "selfish":
        summary |= {"price_of_anarchy": price_of_anarchy(solution), "regret": solution.regret()}
    if tasks:
        assignment = assign_tasks(solution, tasks)
        summary |= {
            "tasks": [
                {"task": task.name, "site": task.site, "size": task.size, "runs_at": list(sites)}
                for task, sites in zip(tasks, assignment.sites, strict=True)
            ],
            "rounding_error": assignment.error,
            "rounding_proven": assignment.proven,
        }
    return summary


def _json_list(values: Floats) -> list[float | None]:
    """Converts an array to a list, with None for infinity and NaN, which JSON cannot express."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def print_json(solution: Solution, summary: Summary) -> None:
    """Prints the fractions row by row, since those of thousands of sites would take a gigabyte as Python lists."""
    sys.stdout.write(json.dumps(summary, allow_nan=False)[:-1] + ', "fractions": [')
    for site, row in enumerate(solution.fractions):
        sys.stdout.write((",\n" if site else "\n") + json.dumps(row.tolist(), allow_nan=False))
    sys.stdout.write("]}\n")


def print_tables(solution: Solution, summary: Summary) -> None:
    """Prints the table of sites, the table of tasks if there are any, and the totals."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal's encoding may lack a letter of a site's name
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, PIPE_COLUMNS)
    console.print(_sites_table(solution, summary))
    if "tasks" in summary:
        console.print()
        console.print(_tasks_table(summary))
        if len(summary["tasks"]) > TASKS_SHOWN:
            console.print(f"and {len(summary['tasks']) - TASKS_SHOWN:,} more tasks; --json lists them all")
    console.print()
    for label, value in _totals(summary):
        console.print(Text(f"{label:<18}{value}"), soft_wrap=True)


def _sites_table(solution: Solution, summary: Summary) -> Table:
    unit = "req" if summary["model"] == "linear" else "req/s"
    result = table("site", f"demand\n{unit}", f"load\n{unit}", "price\nms", "latency\nms", "alone\nms", "gain\nms")
    result.add_column("runs at")
    for site, name in enumerate(summary["sites"]):
        cells = [figure(summary[key][site]) for key in ("demand", "loads", "prices", "latency_ms", "alone_ms")]
        if np.isinf(solution.alone_ms[site]):
            cells[-1] = "overload"
        gain = summary["gain_ms"][site]
        signed = ABSENT if gain is None else "0.0" if abs(gain) < 0.05 else "+" * (gain > 0) + figure(gain)
        result.add_row(plain(name), *cells, signed, plain(_shares(solution, site)))
    return result


def _shares(solution: Solution, site: int) -> str:
    """Lists where a site's requests run, the largest shares first, as in "Warsaw 55%, London 45%"."""
    row = solution.fractions[site]
    used = np.flatnonzero(row > LEAST_SHARE_SHOWN)
    used = used[np.argsort(-row[used].round(6), kind="stable")]
    shown = [f"{solution.problem.names[server]} {percent(row[server])}" for server in used[:SHARES_SHOWN]]
    if used.size > SHARES_SHOWN:
        shown.append(f"{used.size - SHARES_SHOWN} more {percent(float(row[used[SHARES_SHOWN:]].sum()))}")
    return ", ".join(shown)


def _tasks_table(summary: Summary) -> Table:
    result = table("task", "site", "runs at", "size", labels=3)
    for task in summary["tasks"][:TASKS_SHOWN]:
        result.add_row(plain(task["task"]), plain(task["site"]), plain(", ".join(task["runs_at"])), f"{task['size']:g}")
    return result


def _totals(summary: Summary) -> list[tuple[str, str]]:
    """Returns the label and the text of each line below the tables."""
    copies = f", {summary['replicas']} replicas" if summary["replicas"] > 1 else ""
    unit = "ms" if summary["model"] == "linear" else "requests in flight"
    lines = [
        ("method", f"{summary['method']}, {summary['model']} model{copies}"),
        ("iterations", str(summary["iterations"])),
        ("total cost", f"{summary['total_cost']:,.2f} {unit}"),
        ("mean latency", f"{figure(summary['mean_latency_ms'])} ms"),
        ("gap", f"{summary['gap']:.1e} (at most this share of the cost can be saved)"),
    ]
    if summary.get("distance_bound") is not None:
        proviso = " (proven only without negative cycles)" if summary["cycle_saving"] else ""
        lines.append(("Proposition 1", f"within {summary['distance_bound']:,.2f} requests of the optimum{proviso}"))
    if "cycle_saving" in summary:
        saving = summary["cycle_saving"]
        lines.append(("negative cycles", f"cost {saving:.3g} {unit}; --remove-cycles saves that" if saving else "none"))
    if "price_of_anarchy" in summary:
        lines.append(("price of anarchy", f"{summary['price_of_anarchy']:.4f}"))
        lines.append(("regret", f"{summary['regret']:.1e} (no site can save more of its cost by itself)"))
    if "tasks" in summary:
        claim = "the least possible" if summary["rounding_proven"] else "the least found"
        lines.append(("rounding error", f"{summary['rounding_error']:,.6g} ({claim})"))
    return lines


def draw_solution(solution: Solution, summary: Summary, path: Path) -> None:
    """Saves a plot: a heat map of the fractions, beside bars of each site's demand and load."""
    size = len(solution.problem)
    height = 5.0 if size <= MAX_NUMBERED_SITES else 9.0
    figure = new_figure(1.8 * height, height)
    shares, loads = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    figure.suptitle(f"{summary['method']}: total cost {summary['total_cost']:,.1f}, gap {summary['gap']:.0e}")

    # With more sites than cells, a cell shows the largest share among its sites, so that none vanishes.
    starts = np.arange(0, size, math.ceil(size / MAX_CELLS))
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
