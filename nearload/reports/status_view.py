"""Fetches a daemon's /status from its admin API, and renders it for `nearload status`.

A site's *fractions*, or its *row*, are the shares of its requests that are planned to run at each site. The status key
`use` is utilisation: planned load over capacity. The daemon may be of an earlier release.
"""

from collections.abc import Iterator, Mapping
from typing import cast
from urllib.parse import urlencode

from rich.cells import cell_len
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from nearload.lab.rig.fetch import fetch
from nearload.reports.terminal import figure, percent, plain, table
from node.admin.schema import OVERLOAD_PRICE_MS, MemberStatus, Status
from node.config.fields import HostPort
from node.config.services import DEFAULT
from node.errors import UserError

TIMEOUT_S = 5.0
HIGH_UTILISATION = 0.85  # shown in yellow from here, and in red from 1
MAX_ERROR_BYTES = 3000  # how much of an error response is quoted
_STATE_STYLES = {"alive": "green", "draining": "yellow", "suspect": "yellow", "dead": "red"}


def admin_url(listen: HostPort) -> str:
    """Returns the URL at which a program on the same machine reaches this `admin_listen`."""
    if listen.is_wildcard:
        listen = listen._replace(host="::1" if ":" in listen.host else "127.0.0.1")
    return f"http://{listen}"


def query_for(service: str | None) -> str:
    """Returns the query string that selects a service in the admin API, which is empty for None."""
    return f"?{urlencode({'service': service})}" if service else ""


def read_status(url: str, service: str | None = None) -> Status:
    """Fetches the status of the daemon at `url`, or of one of its services. Any failure raises a `UserError`."""
    try:
        response = fetch(f"{url}/status{query_for(service)}", timeout=TIMEOUT_S)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"no status from {url}: {cause}; is a daemon running with that admin_listen?") from None
    if service and response.status == 404:
        raise UserError(f"{url}: {response.body[:MAX_ERROR_BYTES].decode(errors='replace').strip()!r}")
    try:
        status = response.json()
    except (ValueError, RecursionError):
        status = None
    if response.status != 200 or not isinstance(status, dict) or not {"name", "fractions", "members"} <= status.keys():
        raise UserError(f"{url}/status returned {response.status} and no nearload status; is that the admin_listen?")
    if service and status.get("service", DEFAULT) != service:
        raise UserError(f"the daemon at {url} is of a release that has no services")
    return cast(Status, status)


def describe(status: Status, width: int, reasons: bool) -> Iterator[RenderableType]:
    """Yields the lines and tables of `nearload status`, for a terminal of `width` columns. `reasons` is `--why`."""
    condition = _condition(status["draining"], status["ready"])
    yield plain(status["name"], "bold") + plain(
        f" in cluster {status['cluster']}: {condition}; {status['routing']} routing, {status['strategy']}, "
        f"{status['model']} model",
        "not bold",
    )
    # Version 0.1 has neither of these keys.
    service = status.get("service", DEFAULT)
    services = status.get("services", {})
    has_services = bool(services.keys() - {DEFAULT})
    figures = (
        f"gap {status['gap']:.2%}; {status['in_flight']} in flight, {status['queued']} queued, "
        f"{status['in_service']} in service of {status['concurrency']} ({status['concurrency_source']})"
    )
    if not has_services:
        yield plain(figures)
    for warning in status["warnings"]:
        yield plain(f"warning: {warning}", "yellow")
    yield ""
    if has_services:
        yield _services_table(status)
        yield ""
        if service not in services:
            yield plain("--service NAME shows the sites and fractions of one", "dim")
            return
        yield plain(f"service {service}", "bold") + plain(f": {figures}", "not bold")
        yield ""
    yield _members_table(status)
    yield ""
    rows = {member["name"]: member["fractions"] for member in status["members"] if _is_up(member)}
    yield _fraction_table(rows | {status["name"]: status["fractions"]}, width)
    if reasons:
        yield ""
        why = table("site", "why it does or does not get this site's requests", labels=2)
        for member in status["members"]:
            why.add_row(plain(member["name"]), plain(member["reason"]))
        yield why


def _condition(draining: bool, ready: bool) -> str:
    return "draining" if draining else "ready" if ready else "not ready"


def _services_table(status: Status) -> Table:
    services = table("service", "state", "runs at", "demand\n/s", "util", "in\nflight", "queued", labels=3)
    for name, service in status["services"].items():
        own = next(member for member in service["members"] if member["name"] == status["name"])
        state = _condition(service["draining"], service["ready"])
        services.add_row(
            plain(name),
            plain(state if service["hosted"] else f"{state}, only sends", "green" if service["ready"] else "yellow"),
            _row_text(service["fractions"]),
            figure(own["demand"]),
            utilisation_text(own["use"]),
            str(service["in_flight"]),
            str(service["queued"]),
        )
    return services


def _row_text(row: Mapping[str, float]) -> Text:
    """Lists one site's fractions, the largest first, as in "paris 70%, london 30%"."""
    shares = sorted(row.items(), key=lambda item: -item[1])
    return plain(", ".join(f"{target} {percent(share)}" for target, share in shares))


def _is_up(member: MemberStatus) -> bool:
    return member["state"] in ("alive", "suspect")


def _members_table(status: Status) -> Table:
    headers = ("rtt\nms", "demand\n/s", "load\n/s", "util", "price\nms", "planned\nshare", "actual\nshare")
    members = table("site", "state", *headers, labels=2)
    for member in status["members"]:
        name = member["name"]
        state = "draining" if member["draining"] and member["state"] == "alive" else member["state"]
        figures = [*map(figure, (member["rtt_ms"], member["demand"], member["load"]))]
        members.add_row(
            plain(name, "bold" if name == status["name"] else ""),
            plain(state, _STATE_STYLES.get(state, "dim")),
            *([*figures, utilisation_text(member["use"]), _price(member["price_ms"])] if _is_up(member) else [""] * 5),
            percent(status["fractions"].get(name)),
            percent(status["actual_fractions"].get(name)),
        )
    return members


def _price(price_ms: float | None) -> str:
    return f">{OVERLOAD_PRICE_MS:,}" if (price_ms or 0) > OVERLOAD_PRICE_MS else figure(price_ms)


def utilisation_text(utilisation: float | None) -> Text:
    """Formats a utilisation as a percentage, coloured when it is high."""
    return Text(
        percent(utilisation),
        "" if utilisation is None or utilisation < HIGH_UTILISATION else "yellow" if utilisation < 1 else "red",
    )


def share_text(share: float | None, is_local: bool) -> Text:
    """Formats one cell of the matrix of fractions. A share that is relayed to another site is highlighted."""
    return Text(percent(share), "" if is_local else "bold cyan") if share else Text("·", "dim")


def _fraction_table(rows: Mapping[str, Mapping[str, float]], width: int) -> Table:
    """Returns the matrix of fractions or, if that is wider than `width`, one line for each site that relays."""
    targets = list(dict.fromkeys([*rows, *(target for row in rows.values() for target in row)]))
    columns = [max(map(cell_len, [*targets, "from \\ to"])), *(max(4, cell_len(name)) for name in targets)]
    if sum(columns) + 2 * len(targets) <= width:
        matrix = table("from \\ to", *targets)
        for origin, row in rows.items():
            matrix.add_row(plain(origin), *(share_text(row.get(target), target == origin) for target in targets))
        return matrix
    lines = table("from", "to", labels=2)
    relaying = {origin: row for origin, row in rows.items() if row.keys() - {origin}}
    for origin, row in relaying.items():
        lines.add_row(plain(origin), _row_text(row))
    if len(relaying) < len(rows):
        lines.add_row(Text("the others" if relaying else "all", "dim"), Text("keep everything local", "dim"))
    return lines
