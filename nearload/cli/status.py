"""`nearload status`: fetches `/status` from a daemon's admin API, and prints it with `reports/status_view.py`."""

import json
import re
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from nearload.reports.status_view import admin_url, describe, read_status
from node.config import Config, load_config
from node.config.fields import HostPort
from node.errors import UserError

PIPE_WIDTH = 240  # columns when the output is not a terminal, so that no site's line wraps


def command(
    address: Annotated[
        str | None,
        typer.Argument(help="A daemon's admin_listen, as HOST:PORT or a URL.", show_default="127.0.0.1:9090"),
    ] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Take the address from this config.")] = None,
    service: Annotated[
        str | None, typer.Option(metavar="NAME", help="The service to show in full.", show_default="default")
    ] = None,
    why: Annotated[bool, typer.Option("--why", help="Say why each site does or does not get requests.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the daemon's /status as it is.")] = False,
) -> None:
    """Show the cluster as a running daemon sees it."""
    url = _choose_url(address, config)
    status = read_status(url, service)
    if as_json:
        print(json.dumps(status, indent=2))
        return
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    try:
        parts = list(describe(status, console.width, why))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise UserError(f"{url}/status is not as this version expects ({error!r}); try --json") from None
    for part in parts:
        console.print(part)


def _choose_url(address: str | None, config: Path | None) -> str:
    """Return the admin API's base URL: from the argument, from a config, or else the default."""
    if address is None:
        return admin_url(load_config(config).admin_listen if config else Config.model_fields["admin_listen"].default)
    if config:
        raise UserError("give an address or --config, not both")
    if re.match(r"https?://[^/]", address):
        return address.rstrip("/").removesuffix("/status")
    try:
        return admin_url(HostPort.parse(address))
    except ValueError as error:
        raise UserError(str(error)) from None
