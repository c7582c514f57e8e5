"""Writes the result files of the solver, experiments and benchmarks: CSV tables and plots.

matplotlib is an optional dependency, so it is imported only when a plot is asked for.
"""

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from nearload.safe_write import PUBLIC, write_atomically
from node.errors import UserError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FORMATS = ("png", "svg", "pdf")
DOTS_PER_INCH = 130
# A spreadsheet may run a cell that starts with one of these as a formula ("CSV injection").
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Writes a CSV file. None becomes an empty cell, and text that looks like a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_escape_formula, header))
    writer.writerows(map(_escape_formula, row) for row in rows)
    _write(path, text.getvalue().encode())


def check_plot(path: Path) -> None:
    """Raises if no plot could be saved in this format. Commands call it first, so as not to fail after a long run."""
    if path.suffix[1:].lower() not in PLOT_FORMATS:
        raise UserError(f"{path}: the name of a picture ends in .png, .svg or .pdf")
    new_figure(1, 1)


def new_figure(width_inches: float, height_inches: float) -> "Figure":
    """Returns a figure that needs no display, and in which a dollar sign in a name does not start a formula."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise UserError("pictures need matplotlib: pip install 'nearload[plot]'") from None
    matplotlib.rcParams["text.parse_math"] = False
    return Figure(figsize=(width_inches, height_inches), layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    """Saves a figure in the format that the path's suffix names."""
    check_plot(path)
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the font may lack a letter of a site's name
        figure.savefig(data, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
    _write(path, data.getvalue())


def _escape_formula(cell: object) -> object:
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _write(path: Path, data: bytes) -> None:
    if path.is_symlink() or (path.exists() and not path.is_file()):
        # A link, a pipe or /dev/stdout is written through, not replaced.
        try:
            path.write_bytes(data)
        except OSError as error:
            raise UserError(f"{path}: cannot write it: {error.strerror}") from None
    else:
        write_atomically(path, data, PUBLIC, replace=True)
