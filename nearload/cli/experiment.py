"""`nearload experiment`: repeats one of the paper's experiments, which are in `nearload/lab/experiments/`."""

import importlib
import os
from pathlib import Path
from typing import Annotated, Literal

import typer

from nearload.cli.file_options import reads_files, warn
from nearload.inputs.latency import read_all
from nearload.inputs.matrix import MAX_SITES
from nearload.inputs.reading import ReadOptions
from nearload.results import new_figure
from node.errors import UserError

TABLE_SIZES = (20, 30, 50, 100, 200, 300)  # the numbers of sites in the paper's tables
SIZES = {"convergence": TABLE_SIZES, "scaling": (500, 1000, 2000, 3000), "anarchy": TABLE_SIZES}
QUICK_SIZES = {"convergence": (20,), "scaling": (50, 100), "anarchy": (20,)}


@reads_files()
def command(
    reading: ReadOptions,
    name: Annotated[Literal["convergence", "scaling", "anarchy"], typer.Argument(help="The experiment.")],
    latency: Annotated[
        Path | None, typer.Option(help="Also run on networks drawn from these round trips, not only at 20 ms.")
    ] = None,
    sizes: Annotated[str | None, typer.Option(help="Numbers of sites, such as 20,50. By default the paper's.")] = None,
    repeats: Annotated[int, typer.Option(min=1, max=1000, help="Instances of each setting.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same results.")] = 0,
    quick: Annotated[bool, typer.Option("--quick", help="Small networks only: a few seconds.")] = False,
    out: Annotated[Path, typer.Option(help="The folder for NAME.csv and NAME.png.")] = Path("results"),
) -> None:
    """Repeat an experiment of the paper: convergence, scaling or anarchy."""
    from nearload.lab.experiments.harness import ExperimentSettings  # here, so that help works without the solvers

    counts = _parse_sizes(sizes) if sizes is not None else (QUICK_SIZES if quick else SIZES)[name]
    measured = read_all(latency, reading).matrix if latency else None
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"{out}: cannot make this folder: {error.strerror}") from None
    if not os.access(out, os.W_OK):
        raise UserError(f"{out}: cannot write in this folder")
    plot = _can_plot()
    experiment = importlib.import_module(f"nearload.lab.experiments.{name}")
    experiment.run(ExperimentSettings(measured, counts, repeats, seed, out, plot))
    print(f"\nWrote {out / name}.csv" + (f" and {out / name}.png" if plot else ""))


def _parse_sizes(text: str) -> tuple[int, ...]:
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and len(word) < 10 and 2 <= int(word) <= MAX_SITES for word in words):
        raise UserError(f"--sizes takes whole numbers from 2 to {MAX_SITES}, such as 20,50, not {text!r}")
    return tuple(sorted(set(map(int, words))))


def _can_plot() -> bool:
    try:
        new_figure(1, 1)
    except UserError as error:
        warn(str(error))
        return False
    return True
