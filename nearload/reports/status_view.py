"""Reading a daemon's status, and showing it in a terminal."""

import math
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
BUSY_USE = 0.85
_STATE_STYLES = {"alive": "green", "draining": "yellow", "suspect": "yellow", "dead": "red"}


def admin_url(listen: HostPort) -> str:
    """Where a program on the same machine reaches this `admin_listen`."""
    if listen.is_wildcard:
        listen = listen._replace(host="::1" if ":" in listen.host else "127.0.0.1")
    return f"http://{listen}"


def query_for(service: str | None) -> str:
    return f"?{urlencode({'service': service})}" if service else ""


def read_status(url: str, service: str | None = None) -> Status:
    try:
        answer = fetch(f"{url}/status{query_for(service)}", timeout=TIMEOUT_S)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"no status from {url}: {cause}; is a daemon running with that admin_listen?") from None
    if service and answer.status == 404:
        raise UserError(f"{url}: {answer.body[:3000].decode(errors='replace').strip()!r}")
    try:
        status = answer.json()
    except (ValueError, RecursionError):
        status = None
    if answer.status != 200 or not isinstance(status, dict) or not {"name", "fractions", "members"} <= status.keys():
        raise UserError(f"{url}/status answered {answer.status} and no nearload status; is that the admin_listen?")
    if service and status.get("service", DEFAULT) != service:
        raise UserError(f"the daemon at {url} is of a release that has no services")
    return cast(Status, status)


def describe(status: Status, width: int, reasons: bool) -> Iterator[RenderableType]:
    condition = "draining" if status["draining"] else "ready" if status["ready"] else "not ready"
    yield plain(status["name"], "bold") + plain(
        f" in cluster {status['cluster']}: {condition}; {status['routing']} routing, {status['strategy']}, "
        f"{status['model']} model",
        "not bold",
    )
    # The first release has none of these keys.
    service, services = status.get("service", DEFAULT), status.get("services", {})
    several = bool(services.keys() - {DEFAULT})
    figures = (
        f"gap {status['gap']:.2%}; {status['in_flight']} in flight, {status['queued']} queued, "
        f"{status['in_service']} in service of {status['concurrency']} ({status['concurrency_source']})"
    )
    if not several:
        yield plain(figures)
    for warning in status["warnings"]:
        yield plain(f"warning: {warning}", "yellow")
    yield ""
    if several:
        yield _services(status)
        yield ""
        if service not in services:
            yield plain("--service NAME shows the sites and fractions of one", "dim")
            return
        yield plain(f"service {service}", "bold") + plain(f": {figures}", "not bold")
        yield ""
    yield _members(status)
    yield ""
    rows = {member["name"]: member["fractions"] for member in status["members"] if _is_up(member)}
    yield fraction_table(rows | {status["name"]: status["fractions"]}, width)
    if reasons:
        yield ""
        why = table("site", "why it does or does not get this site's requests", labels=2)
        for member in status["members"]:
            why.add_row(plain(member["name"]), plain(member["reason"]))
        yield why


def _services(status: Status) -> Table:
    services = table("service", "state", "runs at", "demand\n/s", "use", "in\nflight", "queued", labels=3)
    for name, service in status["services"].items():
        own = next(member for member in service["members"] if member["name"] == status["name"])
        state = "draining" if service["draining"] else "ready" if service["ready"] else "not ready"
        services.add_row(
            plain(name),
            plain(state if service["hosted"] else f"{state}, only sends", "green" if service["ready"] else "yellow"),
            _row_text(service["fractions"]),
            figure(own["demand"]),
            use_text(own["use"]),
            str(service["in_flight"]),
            str(service["queued"]),
        )
    return services


def _row_text(row: Mapping[str, float]) -> Text:
    shares = sorted(row.items(), key=lambda item: -item[1])
    return plain(", ".join(f"{target} {percent(share)}" for target, share in shares))


def _is_up(member: MemberStatus) -> bool:
    return member["state"] in ("alive", "suspect")


def _members(status: Status) -> Table:
    headers = ("rtt\nms", "demand\n/s", "load\n/s", "use", "price\nms", "planned\nshare", "actual\nshare")
    members = table("site", "state", *headers, labels=2)
    for member in status["members"]:
        name = member["name"]
        state = "draining" if member["draining"] and member["state"] == "alive" else member["state"]
        figures = [*map(figure, (member["rtt_ms"], member["demand"], member["load"]))]
        members.add_row(
            plain(name, "bold" if name == status["name"] else ""),
            plain(state, _STATE_STYLES.get(state, "dim")),
            *([*figures, use_text(member["use"]), _price(member["price_ms"])] if _is_up(member) else [""] * 5),
            percent(status["fractions"].get(name)),
            percent(status["actual_fractions"].get(name)),
        )
    return members


def _price(price_ms: float | None) -> str:
    return f">{OVERLOAD_PRICE_MS:,}" if (price_ms or 0) > OVERLOAD_PRICE_MS else figure(price_ms)


def use_text(use: float | None) -> Text:
    return Text(percent(use), "" if use is None or use < BUSY_USE else "yellow" if use < 1 else "red")


def share_text(share: float | None, is_local: bool) -> Text:
    return Text(percent(share), "" if is_local else "bold cyan") if share else Text("·", "dim")


def fraction_table(rows: Mapping[str, Mapping[str, float]], width: float = math.inf) -> Table:
    """The matrix, or where that is wider than `width`, a line for each site that relays."""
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
