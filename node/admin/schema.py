"""The JSON of `GET /status` and `GET /history`, for the daemon that writes it and the commands that read it.

Rates are per second. Keys are added, but never renamed, so a few (`use`, `blamed`, `in_flight`) differ from the names
in the code. *Work* is requests weighted by their cost, which is 1 unless the config says otherwise.
"""

from typing import Literal, TypedDict

OVERLOAD_PRICE_MS = 100_000  # a higher `price_ms` only means that the site is overloaded, and is shown as such


class MemberStatus(TypedDict):
    """A site as this one sees it. Figures are None until it has reported them."""

    name: str
    state: Literal["alive", "suspect", "dead", "left"]
    rtt_ms: float | None
    """0 for this site itself, and None while no probe gets through."""
    peer_address: str
    strategy: str | None
    draining: bool
    demand: float | None
    """The work that the site's own users send."""
    load: float | None
    """The work that is planned to run at the site, from all sites."""
    capacity: float | None
    use: float | None
    """Utilisation: load / capacity."""
    price_ms: float | None
    """The delay that one more request at the site adds, to itself and to all others."""
    service_ms: float | None
    """The time that its backends need for one unit of work, without waiting."""
    concurrency: int | None
    latency_ms: float | None
    """The mean latency that the site's own users saw lately."""
    fractions: dict[str, float]
    """The planned share of the site's requests that runs at each site."""
    round_trips_ms: dict[str, float]
    """The site's round trips to those that it sends to, its nearest peers, and a few that anchor the page's map."""
    reason: str
    """A sentence on why the site does or does not get this site's requests."""


class ExchangeStatus(TypedDict):
    """One exchange: a step in which this site and a partner divided their load anew."""

    age_s: float
    partner: str
    moved: float
    """The work per second that moved between the two."""
    gain: float
    """The relative fall in the pair's total delay."""
    origins: list[str]
    """The sites whose users' requests were moved."""


class ServiceStatus(TypedDict):
    """One service at this site."""

    hosted: bool
    """False if this site has no backend for the service."""
    routing: str
    relief: bool
    """Requests may pass over a planned site whose queue is long."""
    ready: bool
    draining: bool
    fractions: dict[str, float]
    """The planned shares of this site's requests."""
    actual_fractions: dict[str, float]
    """The shares that were really sent in the last seconds. Empty without traffic."""
    members: list[MemberStatus]
    """Sorted by name, this site included."""
    gap: float
    """A bound on how far the cluster's total delay is above the optimum, relative to that delay."""
    in_flight: int
    """All open requests, those relayed to peers included."""
    in_service: int
    """Requests at this site's backends."""
    queued: int
    concurrency: int
    concurrency_source: Literal["configured", "learning", "learnt"]
    batching: float
    """How much each running request slows the others."""
    limit: int | None
    """The most requests let through to the backends: `backend.concurrency`, or a limit for lasting overload."""
    blamed: list[str]
    """The sites, perhaps this one, that outlier detection has ejected for failing requests which others serve."""
    backend_health: float
    """The usable share of the backends, from 0 to 1."""
    exchanges: list[ExchangeStatus]
    """The latest ones, newest first."""
    exchange_counts: dict[str, int]
    """Exchanges since the start, by outcome: agreed, skipped, busy, expired."""
    warnings: list[str]


class Status(ServiceStatus):
    """The site, and one service in full: the default one, unless `?service=` names another.

    At this level, `warnings` covers the whole site and all its services.
    """

    name: str
    cluster: str
    version: str
    strategy: str
    model: str
    dataplane: str
    event_loop_lag_ms: float
    """How late the daemon's timers have fired, as a mean over about a second."""
    certificate_expires_at: float | None
    certificate_renew_by: float | None
    """Both are Unix times, or None without `[tls]`."""
    service: str
    services: dict[str, ServiceStatus]
    """Every service that takes requests here. Of the members, each lists only this site and those that it sends to."""


class HistoryPoint(TypedDict):
    """`GET /history` is a list of these, one a second for five minutes, oldest first."""

    age_s: float
    gap: float
    latency_ms: float | None
    cluster_latency_ms: float | None
