"""`nearload drain`: tells a running daemon, through its admin API, to stop using its backends, and waits until it has.

The daemon keeps accepting its users' requests, and relays them to other sites.
"""

from http import HTTPStatus
from typing import Annotated

import typer

from nearload.cli.options import ConfigPath
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from nearload.reports.status_view import admin_url, query_for, read_status
from node.admin.explain import named
from node.admin.schema import Status
from node.config import load_config
from node.config.services import DEFAULT
from node.errors import UserError

TIMEOUT_S = 10.0  # for the request to the admin API


def command(
    path: ConfigPath,
    service: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this service's backends.", show_default="all")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Put the site back in service.")] = False,
    wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for the backends to be idle.")
    ] = 30,
) -> None:
    """Take a running site's backends out of service. Its own users are served by its peers meanwhile."""
    config = load_config(path)
    if config.admin_token is None:
        raise UserError(f"{path}: draining needs admin_token; add one, and send the daemon SIGHUP")
    url = admin_url(config.admin_listen)
    what = f"{config.name!r}" if service is None else f"the service {service!r} of {config.name!r}"
    if service is not None:
        read_status(url, service)  # fails for an unknown service; a 0.1 daemon would drain the whole site instead
    method = "DELETE" if undo else "POST"
    # http.client encodes headers as Latin-1, so this sends the token's UTF-8 bytes.
    headers = {"Authorization": f"Bearer {config.admin_token.get_secret_value()}".encode().decode("latin-1")}
    try:
        response = fetch(f"{url}/drain{query_for(service)}", method, headers=headers, timeout=TIMEOUT_S)
    except OSError as error:
        raise UserError(f"no daemon responds at admin_listen, {url}: {error.strerror or error}") from None
    if response.status != HTTPStatus.OK:
        raise UserError(f"the daemon at {url} refuses: {response.body[:200].decode(errors='replace').strip()!r}")
    if undo:
        print(f"{what} is back in service")
        return
    status = response.json()
    services = status.get("services", {DEFAULT: status})  # a 0.1 daemon has only the default service
    names = [service] if service else [name for name, each in services.items() if each.get("hosted", True)]
    for name in names:
        if name in services and config.name in services[name]["fractions"]:
            print(named(name, "no peer can take this site's own requests, so they still run here"))
    if wait:
        try:
            wait_until(lambda: all(_is_drained(read_status(url, name)) for name in names), wait)
        except TimeoutError:
            raise UserError(f"{what} is draining, but its backends are still busy after {wait:g} s") from None
    print(f"{what} is {'drained' if wait else 'draining'}")


def _is_drained(status: Status) -> bool:
    """Return whether the site's backends and queue are empty, and no peer's plan sends requests there."""
    others = (member for member in status["members"] if member["name"] != status["name"])
    still_sent = any(status["name"] in member["fractions"] for member in others)
    return not (status["in_service"] or status["queued"] or still_sent)
