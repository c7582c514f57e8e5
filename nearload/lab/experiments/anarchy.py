"""`nearload experiment anarchy`: the price of anarchy, as in Table 3 of the paper.

A selfish site minimises the latency of its own users only. The price of anarchy is the total cost when every site is
selfish, divided by the optimum. It is computed twice: at the exact Nash equilibrium, and as the paper did, by letting
the sites play their best responses in turn until they hardly move.
"""

import itertools
from collections import defaultdict

import numpy as np

from coordinator.offline.nash import play_rounds
from coordinator.offline.problem import Problem
from nearload.lab.experiments.harness import ExperimentSettings, optimum_of, print_table, summary, with_progress
from nearload.lab.experiments.instances import HOMOGENEOUS, MEASURED, Case, grid_cases, networks
from nearload.reports.terminal import table
from nearload.results import new_figure, save_figure, write_csv
from nearload.solving import solve

# The paper stops when, in two rounds in a row, no site moves as much as this share of its requests.
SETTLED_SHARE = 0.01
MAX_ROUNDS = 1000
TableCell = tuple[str, str, str]  # speeds, range of the mean load, network
# The paper's ratios: mean, maximum and standard deviation.
PAPER = {
    ("constant", "<=30", HOMOGENEOUS): (1.041, 1.098, 0.029),
    ("constant", "<=30", MEASURED): (1.014, 1.049, 0.007),
    ("constant", "50", HOMOGENEOUS): (1.114, 1.150, 0.031),
    ("constant", "50", MEASURED): (1.011, 1.033, 0.006),
    ("constant", ">=200", HOMOGENEOUS): (1.024, 1.055, 0.018),
    ("constant", ">=200", MEASURED): (1.003, 1.022, 0.003),
    ("uniform", "<=30", HOMOGENEOUS): (1.000, 1.022, 0.001),
    ("uniform", "<=30", MEASURED): (1.000, 1.000, 0.000),
    ("uniform", "50", HOMOGENEOUS): (1.041, 1.062, 0.018),
    ("uniform", "50", MEASURED): (1.000, 1.000, 0.000),
    ("uniform", ">=200", HOMOGENEOUS): (1.001, 1.029, 0.006),
    ("uniform", ">=200", MEASURED): (1.000, 1.000, 0.000),
}


def run(settings: ExperimentSettings) -> None:
    cases = grid_cases(networks(settings.measured), settings.sizes, ("constant", "uniform"), settings.repeats)
    exact: defaultdict[TableCell, list[float]] = defaultdict(list)
    played: defaultdict[TableCell, list[float]] = defaultdict(list)
    rows = []
    for case in with_progress(cases, "anarchy"):
        problem = case.problem(settings.seed, settings.measured)
        optimum = optimum_of(problem)
        equilibrium = solve(problem, "selfish")
        cost, rounds = _play_as_the_paper(problem)
        load_range = "<=30" if case.mean_load <= 30 else "50" if case.mean_load == 50 else ">=200"
        cell = case.speeds, load_range, case.network
        exact[cell].append(equilibrium.total_cost / optimum)
        played[cell].append(cost / optimum)
        rows.append((*case, exact[cell][-1], equilibrium.regret(), played[cell][-1], rounds))

    write_csv(settings.folder / "anarchy.csv", (*Case._fields, "ratio", "regret", "played_ratio", "rounds"), rows)
    results = table("speeds", "mean load", "network", "paper", "equilibrium", "play to 1%", labels=3)
    cells = [cell for cell in PAPER if cell in exact]
    for cell in cells:
        figures = PAPER[cell], summary(exact[cell]), summary(played[cell])
        results.add_row(*cell, *("  {:.3f} {:.3f} {:.3f}".format(*three) for three in figures))
    print_table("Selfish cost over the optimum: mean, maximum, standard deviation", results)
    if settings.plot:
        _draw({cell: summary(exact[cell]) for cell in cells}, settings)


def _draw(ours: dict[TableCell, tuple[float, float, float]], settings: ExperimentSettings) -> None:
    figure = new_figure(9, 5)
    axes = figure.subplots()
    positions = np.arange(len(ours))
    for offset, label, values in ((-0.2, "paper", PAPER), (0.2, "equilibrium", ours)):
        means, maxima, _ = np.array([values[cell] for cell in ours]).T
        axes.barh(positions + offset, means - 1, 0.4, left=1, xerr=[0 * means, maxima - means], label=label)
    axes.set_yticks(positions, ["{} speeds, load {}, {}".format(*cell) for cell in ours])
    axes.set(xlabel="selfish cost / optimum: mean, with a line to the maximum")
    axes.invert_yaxis()
    axes.legend()
    save_figure(figure, settings.folder / "anarchy.png")


def _play_as_the_paper(problem: Problem) -> tuple[float, int]:
    """Play best responses until the paper's stopping rule holds. Return the total cost and the number of rounds."""
    settled_rounds = 0
    for rounds, (flows, moved) in zip(itertools.count(1), play_rounds(problem)):
        settled_rounds = settled_rounds + 1 if moved < SETTLED_SHARE else 0
        if settled_rounds == 2 or rounds == MAX_ROUNDS:
            return problem.total_cost(flows), rounds
    raise AssertionError("play_rounds never ends")
