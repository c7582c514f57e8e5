"""The paper's Table 3: the total cost of selfish sites over the optimum."""

import itertools
from collections import defaultdict

import numpy as np

from coordinator.offline.nash import play_rounds
from coordinator.offline.problem import Problem
from nearload.lab.experiments.harness import Settings, optimum_of, show, spread, with_progress
from nearload.lab.experiments.instances import HOMOGENEOUS, MEASURED, Case, networks, spread_cases
from nearload.reports.terminal import table
from nearload.results import new_figure, save_figure, write_csv
from nearload.solving import solve

# The paper ends play when no site has changed more than this share in two rounds running.
SETTLED_SHARE = 0.01
MAX_ROUNDS = 1000
Cell = tuple[str, str, str]
# Mean, maximum and standard deviation.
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


def run(settings: Settings) -> None:
    cases = spread_cases(networks(settings.measured), settings.sizes, ("constant", "uniform"), settings.repeats)
    exact: defaultdict[Cell, list[float]] = defaultdict(list)
    played: defaultdict[Cell, list[float]] = defaultdict(list)
    rows = []
    for case in with_progress(cases, "anarchy"):
        problem = case.problem(settings.seed, settings.measured)
        optimum, equilibrium = optimum_of(problem), solve(problem, "selfish")
        cost, rounds = _play_as_the_paper(problem)
        cell = case.speeds, "<=30" if case.mean_load <= 30 else "50" if case.mean_load == 50 else ">=200", case.network
        exact[cell].append(equilibrium.total_cost / optimum)
        played[cell].append(cost / optimum)
        rows.append((*case, exact[cell][-1], equilibrium.regret(), played[cell][-1], rounds))

    write_csv(settings.folder / "anarchy.csv", (*Case._fields, "ratio", "regret", "played_ratio", "rounds"), rows)
    made = table("speeds", "mean load", "network", "paper", "equilibrium", "play to 1%", labels=3)
    cells = [cell for cell in PAPER if cell in exact]
    for cell in cells:
        figures = PAPER[cell], spread(exact[cell]), spread(played[cell])
        made.add_row(*cell, *("  {:.3f} {:.3f} {:.3f}".format(*three) for three in figures))
    show("Selfish cost over the optimum: mean, maximum, standard deviation", made)
    if settings.plot:
        figure = new_figure(9, 5)
        axes = figure.subplots()
        places = np.arange(len(cells))
        for offset, label, values in (
            (-0.2, "paper", PAPER),
            (0.2, "equilibrium", {c: spread(exact[c]) for c in cells}),
        ):
            means, maxima, _ = np.array([values[cell] for cell in cells]).T
            axes.barh(places + offset, means - 1, 0.4, left=1, xerr=[0 * means, maxima - means], label=label)
        axes.set_yticks(places, ["{} speeds, load {}, {}".format(*cell) for cell in cells])
        axes.set(xlabel="selfish cost / optimum: mean, with a line to the maximum")
        axes.invert_yaxis()
        axes.legend()
        save_figure(figure, settings.folder / "anarchy.png")


def _play_as_the_paper(problem: Problem) -> tuple[float, int]:
    quiet = 0
    for rounds, (flows, moved) in zip(itertools.count(1), play_rounds(problem)):
        quiet = quiet + 1 if moved < SETTLED_SHARE else 0
        if quiet == 2 or rounds == MAX_ROUNDS:
            return problem.total_cost(flows), rounds
    raise AssertionError("play has no last round")
