"""`nearload check`: validates a config as `nearload run` would load it, like `nginx -t`."""

import json
import sys
from typing import Annotated

import typer

from nearload.cli.options import ConfigPath
from node.config import load_config
from node.daemon import make_plane
from node.tls.credentials import Credentials


def command(
    path: ConfigPath,
    show: Annotated[bool, typer.Option("--json", help="Print every setting, with the defaults filled in.")] = False,
) -> None:
    """Check a config and the certificates that it names, without opening any port."""
    config = load_config(path)
    credentials = Credentials(config.tls, config.name) if config.tls else None
    make_plane(config, credentials)  # never started: building the data plane checks the settings that it uses
    for warning in credentials.warnings() if credentials else ():
        print(f"nearload: warning: {warning}", file=sys.stderr)
    print(json.dumps(config.model_dump(mode="json"), indent=2) if show else f"the config of {config.name!r} is valid")
