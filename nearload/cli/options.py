"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

import nearload
from coordinator.model.arrays import Floats
from node.errors import UserError

ConfigPath = Annotated[Path, typer.Option("--config", metavar="FILE", help="The site's TOML config.")]
LatencyPath = Annotated[
    Path | None,
    typer.Option("--latency", metavar="FILE", help="Round trips in ms, to draw sites from. By default, a random map."),
]


def matrix_for(path: Path | None, sites: int) -> Floats | None:
    if path is None:
        return None
    _, matrix = nearload.read_latency(path)
    if len(matrix) < sites:
        raise UserError(f"{path}: has {len(matrix)} sites, but {sites} are needed")
    return matrix
