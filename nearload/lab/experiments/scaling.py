"""The paper's Figure 2: MinE on large networks, with all load starting at one site."""

import itertools

from nearload.lab.experiments.harness import (
    GOALS,
    MEANINGS,
    Settings,
    iterations_to,
    mine_errors,
    optimum_of,
    show,
    with_progress,
)
from nearload.lab.experiments.instances import Case, networks, peak_case
from nearload.reports.terminal import table
from nearload.results import new_figure, save_figure, write_csv

LEAST_DRAWN_ERROR = 1e-5
Curves = dict[tuple[Case, str], list[float]]


def run(settings: Settings) -> None:
    kinds = networks(settings.measured)
    cases = list(itertools.starmap(peak_case, itertools.product(kinds, settings.sizes, range(settings.repeats))))
    made = table("network", "sites", *(f"{meaning} to {goal:.1%}" for meaning in MEANINGS for goal in GOALS))
    curves: Curves = {}
    rows = []
    for case in with_progress(cases, "scaling"):
        problem = case.problem(settings.seed, settings.measured)
        optimum = optimum_of(problem)
        for meaning in MEANINGS:
            errors = mine_errors(problem, optimum, min(GOALS), case.random(settings.seed).spawn(1)[0], meaning)
            curves[case, meaning] = errors
            rows += [(*case, meaning, n, optimum * (1 + error), error) for n, error in enumerate(errors)]
        needed = (iterations_to(curves[case, meaning], goal) for meaning in MEANINGS for goal in GOALS)
        made.add_row(case.network, str(case.sites), *map(str, needed))

    write_csv(settings.folder / "scaling.csv", (*Case._fields, "iteration", "number", "total_cost", "error"), rows)
    show('Iterations from a peak (the paper: about "a dozen" to 0.1%)', made)
    if settings.plot:
        _draw(curves, kinds, settings)


def _draw(curves: Curves, kinds: tuple[str, ...], settings: Settings) -> None:
    figure = new_figure(5.5 * len(kinds), 4.5)
    panels = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
    for (case, meaning), errors in curves.items():
        panels[kinds.index(case.network)].semilogy(
            [max(error, LEAST_DRAWN_ERROR) for error in errors],
            "--" if MEANINGS[meaning] else "-",
            color=f"C{settings.sizes.index(case.sites)}",
            label=None if case.repeat else f"{case.sites} sites, {meaning}",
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
