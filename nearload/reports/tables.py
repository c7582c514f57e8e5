"""A solution for the terminal."""

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from nearload.reports.summary import Summary
from nearload.reports.terminal import ABSENT, figure, percent, plain, table
from nearload.solution import Solution

SHARES_SHOWN = 5
LEAST_SHARE_SHOWN = 1e-5
TASKS_SHOWN = 200
PIPE_COLUMNS = 200


def print_solution(solution: Solution, summary: Summary) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, PIPE_COLUMNS)
    console.print(_sites(solution, summary))
    if "tasks" in summary:
        console.print()
        console.print(_tasks(summary))
        if len(summary["tasks"]) > TASKS_SHOWN:
            console.print(f"and {len(summary['tasks']) - TASKS_SHOWN:,} more tasks; --json lists them all")
    console.print()
    for label, value in _totals(summary):
        console.print(Text(f"{label:<18}{value}"), soft_wrap=True)


def _sites(solution: Solution, summary: Summary) -> Table:
    unit = "req" if summary["model"] == "linear" else "req/s"
    made = table("site", f"demand\n{unit}", f"load\n{unit}", "price\nms", "latency\nms", "alone\nms", "gain\nms")
    made.add_column("runs at")
    for site, name in enumerate(summary["sites"]):
        cells = [figure(summary[key][site]) for key in ("demand", "loads", "prices", "latency_ms", "alone_ms")]
        if np.isinf(solution.alone_ms[site]):
            cells[-1] = "overload"
        gain = summary["gain_ms"][site]
        signed = ABSENT if gain is None else "0.0" if abs(gain) < 0.05 else "+" * (gain > 0) + figure(gain)
        made.add_row(plain(name), *cells, signed, plain(_shares(solution, site)))
    return made


def _shares(solution: Solution, site: int) -> str:
    row = solution.fractions[site]
    used = np.flatnonzero(row > LEAST_SHARE_SHOWN)
    used = used[np.argsort(-row[used].round(6), kind="stable")]
    shown = [f"{solution.problem.names[server]} {percent(row[server])}" for server in used[:SHARES_SHOWN]]
    if used.size > SHARES_SHOWN:
        shown.append(f"{used.size - SHARES_SHOWN} more {percent(float(row[used[SHARES_SHOWN:]].sum()))}")
    return ", ".join(shown)


def _tasks(summary: Summary) -> Table:
    made = table("task", "site", "runs at", "size", labels=3)
    for task in summary["tasks"][:TASKS_SHOWN]:
        made.add_row(plain(task["task"]), plain(task["site"]), plain(", ".join(task["runs_at"])), f"{task['size']:g}")
    return made


def _totals(summary: Summary) -> list[tuple[str, str]]:
    copies = f", {summary['replicas']} replicas" if summary["replicas"] > 1 else ""
    unit = "ms" if summary["model"] == "linear" else "requests under way"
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
