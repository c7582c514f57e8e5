"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coordinator.model.arrays import Floats
from node.errors import UserError

if TYPE_CHECKING:
    from nearload.inputs.reading import Reading

ConfigPath = Annotated[Path, typer.Option("--config", metavar="FILE", help="The site's TOML config.")]
LatencyPath = Annotated[
    Path | None,
    typer.Option("--latency", metavar="FILE", help="Round trips to draw sites from. By default, a random map."),
]


def matrix_for(path: Path | None, sites: int, reading: "Reading | None" = None) -> Floats | None:
    if path is None:
        return None
    # Imported here, since the daemon's commands use this module too.
    from nearload.inputs.latency import read_all
    from nearload.inputs.reading import Reading

    _, matrix = read_all(path, reading or Reading())
    if len(matrix) < sites:
        raise UserError(f"{path}: has {len(matrix)} sites, but {sites} are needed")
    return matrix
