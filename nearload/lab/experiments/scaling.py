"""`nearload experiment scaling`: Figure 2 of the paper.

All load starts at one site of a large network. The figure shows how the error (total cost / optimum − 1) falls with
each iteration of MinE, the paper's pairwise balancing algorithm.
"""

import itertools

from nearload.lab.experiments import harness
from nearload.lab.experiments.harness import GOALS, SCHEDULES, ExperimentSettings
from nearload.lab.experiments.instances import Case, networks, peak_case
from nearload.reports.terminal import table
from nearload.results import new_figure, save_figure, write_csv

LEAST_DRAWN_ERROR = 1e-5  # a logarithmic axis cannot show an error of 0
Curves = dict[tuple[Case, str], list[float]]  # the error after each iteration, by instance and schedule


def run(settings: ExperimentSettings) -> None:
    kinds = networks(settings.measured)
    cases = list(itertools.starmap(peak_case, itertools.product(kinds, settings.sizes, range(settings.repeats))))
    results = table("network", "sites", *(f"{schedule} to {goal:.1%}" for schedule in SCHEDULES for goal in GOALS))
    curves: Curves = {}
    rows = []
    for case in harness.with_progress(cases, "scaling"):
        problem = case.problem(settings.seed, settings.measured)
        optimum = harness.optimum_of(problem)
        for schedule in SCHEDULES:
            random = case.random(settings.seed).spawn(1)[0]
            errors = harness.mine_errors(problem, optimum, min(GOALS), random, schedule)
            curves[case, schedule] = errors
            rows += [(*case, schedule, n, optimum * (1 + error), error) for n, error in enumerate(errors)]
        needed = (harness.iterations_to(curves[case, schedule], goal) for schedule in SCHEDULES for goal in GOALS)
        results.add_row(case.network, str(case.sites), *map(str, needed))

    write_csv(settings.folder / "scaling.csv", (*Case._fields, "iteration", "number", "total_cost", "error"), rows)
    harness.print_table('Iterations from a peak (the paper: about "a dozen" to 0.1%)', results)
    if settings.plot:
        _draw(curves, kinds, settings)


def _draw(curves: Curves, kinds: tuple[str, ...], settings: ExperimentSettings) -> None:
    figure = new_figure(5.5 * len(kinds), 4.5)
    panels = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
    for (case, schedule), errors in curves.items():
        panels[kinds.index(case.network)].semilogy(
            [max(error, LEAST_DRAWN_ERROR) for error in errors],
            "--" if schedule == "pairs" else "-",
            color=f"C{settings.sizes.index(case.sites)}",
            label=None if case.repeat else f"{case.sites} sites, {schedule}",
        )
    for axes, network in zip(panels, kinds, strict=True):
        axes.axhline(min(GOALS), color="grey", linewidth=0.7)
        axes.set(title=f"{network} network", xlabel="iteration")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.xaxis.get_major_locator().set_params(integer=True)
    panels[0].set(ylabel="total cost / optimum − 1")
    panels[-1].legend(fontsize="small")
    save_figure(figure, settings.folder / "scaling.png")
