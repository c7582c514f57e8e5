"""`nearload experiment convergence`: Tables 1 and 2 of the paper, with our figures beside the paper's.

It counts the iterations that MinE, the paper's pairwise balancing algorithm, needs to come within 2% and 0.1% of the
optimum. Each instance runs with and without the removal of negative cycles: flows that could give every site the same
load with less travel, as when two sites relay requests to each other.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from nearload.lab.experiments import harness
from nearload.lab.experiments.harness import GOALS, SCHEDULES, ExperimentSettings
from nearload.lab.experiments.instances import Case, grid_cases, networks, peak_case
from nearload.reports.terminal import ABSENT, table
from nearload.results import new_figure, save_figure, write_csv

LOADS = ("uniform", "exponential", "peak")
SMALL = 50  # the paper reports all networks of up to this many sites in one row
PEAKS_PER_REPEAT = 3  # a peak has no grid of mean loads to average over, so it is drawn several times
VARIANTS = tuple(itertools.product(SCHEDULES, (False, True)))  # (schedule, whether negative cycles are removed)
# The paper's iterations, by goal and number of sites: the mean, maximum and standard deviation for each of LOADS.
PAPER = {
    (0.02, 50): ((1.65, 3, 0.49), (2.35, 3, 0.47), (4.87, 6, 0.71)),
    (0.02, 100): ((2.0, 2, 0.0), (2.62, 3, 0.48), (6.88, 7, 0.32)),
    (0.02, 200): ((2.1, 3, 0.33), (3.1, 4, 0.33), (7.84, 8, 0.37)),
    (0.02, 300): ((2.0, 2, 0.0), (3.25, 4, 0.43), (8.0, 8, 0.0)),
    (0.001, 50): ((5.1, 7, 1.0), (5.5, 7, 0.9), (6.4, 7, 0.5)),
    (0.001, 100): ((5.8, 9, 1.6), (6.3, 9, 1.5), (8.0, 9, 0.2)),
    (0.001, 200): ((6.1, 9, 2.2), (7.1, 10, 2.0), (9.9, 10, 0.3)),
    (0.001, 300): ((6.2, 10, 2.4), (7.7, 11, 2.0), (10.0, 10, 0.0)),
}


class TableCell(NamedTuple):
    """One entry of the paper's tables. `goal` is the error to reach, and `loads` is one of LOADS."""

    goal: float
    network: str
    sites: int
    loads: str

    @property
    def paper(self) -> tuple[float, float, float] | None:
        rows = PAPER.get((self.goal, self.sites))
        return rows[LOADS.index(self.loads)] if rows else None

    @property
    def size(self) -> str:
        return f"<={SMALL}" if self.sites == SMALL else str(self.sites)


Counts = dict[TableCell, dict[tuple[str, bool], list[int]]]  # the iterations of each run, by cell and variant


def run(settings: ExperimentSettings) -> None:
    kinds = networks(settings.measured)
    cases = grid_cases(kinds, settings.sizes, ["uniform"], settings.repeats)
    peaks = itertools.product(kinds, settings.sizes, range(settings.repeats * PEAKS_PER_REPEAT))
    cases += itertools.starmap(peak_case, peaks)
    cases.sort(key=lambda case: (case.network, case.sites, LOADS.index(case.loads)))

    counts: Counts = defaultdict(lambda: defaultdict(list))
    rows = []
    for case in harness.with_progress(cases, "convergence"):
        problem = case.problem(settings.seed, settings.measured)
        optimum = harness.optimum_of(problem)
        for schedule, cycles in VARIANTS:
            random = case.random(settings.seed).spawn(1)[0]
            errors = harness.mine_errors(problem, optimum, min(GOALS), random, schedule, cycles)
            needed = [harness.iterations_to(errors, goal) for goal in GOALS]
            rows.append((*case, schedule, cycles, *needed))
            for goal, count in zip(GOALS, needed, strict=True):
                cell = TableCell(goal, case.network, max(case.sites, SMALL), case.loads)
                counts[cell][schedule, cycles].append(count)

    header = (*Case._fields, "iteration", "cycles_removed", "to_2_percent", "to_0.1_percent")
    write_csv(settings.folder / "convergence.csv", header, rows)
    for goal, network in itertools.product(GOALS, kinds):
        _print_iterations(counts, goal, network)
    _print_effect_of_cycles(counts)
    if settings.plot:
        _draw(counts, kinds, settings)


def _print_iterations(counts: Counts, goal: float, network: str) -> None:
    ours = (f"{schedule}, no cycles" if cycles else schedule for schedule, cycles in VARIANTS)
    results = table("sites", "loads", "paper", *ours, labels=2)
    for cell, variants in counts.items():
        if (cell.goal, cell.network) == (goal, network):
            figures = [cell.paper, *map(harness.summary, variants.values())]
            texts = ("{:6.2f} {:2.0f} {:4.2f}".format(*three) if three else ABSENT for three in figures)
            results.add_row(cell.size, cell.loads, *texts)
    harness.print_table(f"Iterations to {goal:.1%}, {network} network: mean, maximum, standard deviation", results)


def _print_effect_of_cycles(counts: Counts) -> None:
    results = table("goal", "network", "runs", "fewer iterations", "as many", "more", labels=2)
    changes: defaultdict[tuple[float, str], list[int]] = defaultdict(list)
    for (cell, variants), schedule in itertools.product(counts.items(), SCHEDULES):
        extra_iterations = np.subtract(variants[schedule, True], variants[schedule, False])
        changes[cell.goal, cell.network] += np.sign(extra_iterations).tolist()
    for (goal, network), signs in changes.items():
        results.add_row(f"{goal:.1%}", network, str(len(signs)), *(str(signs.count(sign)) for sign in (-1, 0, 1)))
    harness.print_table("The effect of removing negative cycles (the paper found none)", results)


def _draw(counts: Counts, kinds: tuple[str, ...], settings: ExperimentSettings) -> None:
    figure = new_figure(11, 6)
    grid = figure.subplots(len(GOALS), len(LOADS), sharex=True, sharey="row")
    for axes, (goal, loads) in zip(grid.flat, itertools.product(GOALS, LOADS), strict=True):
        for network, style in zip(kinds, ("o--", "o-"), strict=False):
            cells = [cell for cell in counts if (cell.goal, cell.network, cell.loads) == (goal, network, loads)]
            for schedule, colour in zip(SCHEDULES, ("tab:blue", "tab:orange"), strict=True):
                means = [np.mean(counts[cell][schedule, False]) for cell in cells]
                axes.plot([cell.sites for cell in cells], means, style, color=colour, label=f"{schedule}, {network}")
        known = {sites: rows[LOADS.index(loads)][0] for (error, sites), rows in PAPER.items() if error == goal}
        axes.plot(list(known), list(known.values()), "ks:", label="paper")
        axes.set(title=f"{loads} loads, to {goal:.1%}")
    figure.supxlabel("sites")
    figure.supylabel("mean iterations")
    grid[0, 0].legend(fontsize="small")
    save_figure(figure, settings.folder / "convergence.png")
