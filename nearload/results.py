"""Writing results: CSV that is safe to open in a spreadsheet, and pictures."""

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from nearload.safe_write import PUBLIC, write_whole
from node.errors import UserError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_FORMATS = ("png", "svg", "pdf")
DOTS_PER_INCH = 130
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. None is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    _write(path, text.getvalue().encode())


def check_plot(path: Path) -> None:
    """Fail now, and not after a long run, if this picture cannot be drawn."""
    if path.suffix[1:].lower() not in PICTURE_FORMATS:
        raise UserError(f"{path}: the name of a picture ends in .png, .svg or .pdf")
    new_figure(1, 1)


def new_figure(width_inches: float, height_inches: float) -> "Figure":
    """A figure that needs no display, and takes a dollar sign in a name as text."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise UserError("pictures need matplotlib: pip install 'nearload[plot]'") from None
    matplotlib.rcParams["text.parse_math"] = False
    return Figure(figsize=(width_inches, height_inches), layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    check_plot(path)
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
    _write(path, data.getvalue())


def _inert(cell: object) -> object:
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _write(path: Path, data: bytes) -> None:
    if path.is_symlink() or (path.exists() and not path.is_file()):
        # A link, a pipe or /dev/stdout is written through, not replaced.
        try:
            path.write_bytes(data)
        except OSError as error:
            raise UserError(f"{path}: cannot write it: {error.strerror}") from None
    else:
        write_whole(path, data, PUBLIC, replace=True)
