"""The `--config` option, which every command that acts on one site shares."""

from pathlib import Path
from typing import Annotated

import typer

ConfigPath = Annotated[Path, typer.Option("--config", metavar="FILE", help="The site's TOML config.")]
