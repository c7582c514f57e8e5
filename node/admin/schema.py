"""The JSON of `GET /status` and `GET /history`. Rates are per second. Keys are added, never renamed."""

from typing import Literal, TypedDict

OVERLOAD_PRICE_MS = 100_000  # past its capacity a site's price runs into hours, and only says that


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
    load: float | None
    capacity: float | None
    use: float | None
    """load / capacity."""
    price_ms: float | None
    service_ms: float | None
    concurrency: int | None
    latency_ms: float | None
    """The mean that its own users saw lately."""
    fractions: dict[str, float]
    """Its row."""
    round_trips_ms: dict[str, float]
    """Its own measurements to the sites in its row, its nearest sites and a few landmarks."""
    reason: str
    """A sentence on why it does or does not get this site's requests."""


class ExchangeStatus(TypedDict):
    age_s: float
    partner: str
    moved: float
    """Requests per second that changed server."""
    gain: float
    """The fall in the pair's cost, relative to that cost."""
    origins: list[str]


class ServiceStatus(TypedDict):
    hosted: bool
    """False if this site has no backend for it."""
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
    in_flight: int
    in_service: int
    queued: int
    concurrency: int
    concurrency_source: Literal["configured", "learning", "learnt"]
    batching: float
    """How much each running request slows the others."""
    limit: int | None
    """The most requests let through to the backends: `backend.concurrency`, or a limit for lasting overload."""
    blamed: list[str]
    """The sites, perhaps this one, that get only a trickle because they fail requests which others serve."""
    backend_health: float
    exchanges: list[ExchangeStatus]
    """The latest ones, newest first."""
    exchange_counts: dict[str, int]
    """Exchanges since the start, by outcome: agreed, skipped, busy, expired."""
    warnings: list[str]


class Status(ServiceStatus):
    """The site, and one service in full: the default one, unless `?service=` names another. `warnings` are of all."""

    name: str
    cluster: str
    version: str
    strategy: str
    model: str
    dataplane: str
    certificate_expires_at: float | None
    certificate_renew_by: float | None
    """Unix time."""
    service: str
    services: dict[str, ServiceStatus]
    """Every service that takes requests here. Of the members, each lists only this site and those that it sends to."""


class HistoryPoint(TypedDict):
    """`GET /history` is a list of these, one a second for five minutes, oldest first."""

    age_s: float
    gap: float
    latency_ms: float | None
    cluster_latency_ms: float | None
