"""The estimator's input and output: a data plane's counters, and the estimate that the `Meter` makes of them.

Times are in ms. *Work* is counted in requests, unless a route or a header gives a request another cost.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from coordinator.estimation.service_log import ServiceTotals
from coordinator.model.curve import Curve


@dataclass(frozen=True, slots=True)
class Counters:
    """One reading of one service in the data plane. Totals run from its start and never fall."""

    arrivals: int = 0
    """Requests from this site's own users."""
    demand: float = 0.0
    """Their work that may run at any site. Each copy of a replicated request counts."""
    pinned: float = 0.0
    """Work that must stay at this site, because of a `local` route or of affinity."""
    rejected: float = 0.0
    """The part of `demand` that a backend refused at once with an error. It is no load."""
    service: ServiceTotals = field(default_factory=ServiceTotals)
    in_service: int = 0
    queued: int = 0
    open_requests: int = 0
    """Every request that is open here, those relayed away included."""
    health: float = 1.0
    """The usable share of the backends: 0 when all are down, and rising during slow start."""
    backends_up: float = 1.0
    """The share of the backends that are up. One in slow start is offered less, but has all its workers."""
    responded: int = 0
    """Own users' requests that have ended, wherever they ran."""
    latency_ms: float = 0.0
    """The total latency of those."""
    sent: Mapping[str, float] = field(default_factory=dict)
    """The work sent to each site, this one included."""
    failing: frozenset[str] = frozenset()
    """Peers that the data plane avoids for now, because it cannot reach them."""
    ejected: frozenset[str] = frozenset()
    """Sites, perhaps this one, that outlier detection has ejected."""
    excess_travel_ms: Mapping[str, float] = field(default_factory=dict)
    """For each peer, what a relay there takes beyond the ping and beyond its time at the peer."""
    read_at_ms: float | None = None
    """When a polled data plane took this reading, or None if readings are always fresh.

    This clock restarts after a gap in the counts, so that the gap is not taken for a lull.
    """


@dataclass(frozen=True, slots=True)
class Estimate:
    """One service at one site. Loads are in work per ms."""

    curve: Curve
    """How the backends slow down with the number in flight, when all are healthy."""
    settled: bool = True
    """False while the curve's concurrency is only a guess above the most requests that have been in flight."""
    size_nats: float = 0.0
    """How much this site's own requests have said about that concurrency."""
    refuses: bool = False
    """The backends refuse what exceeds that concurrency."""
    demand: float = 0.0
    pinned: float = 0.0
    burstiness: float = 1.0
    """The index of dispersion of the arrivals: their variance over their mean, which is 1 for Poisson arrivals."""
    noise: float = 0.0
    """The relative standard error of the site's utilisation, from those of demand and service time."""
    service_ms: float | None = None
    """The time for one unit of work, without waiting. None until enough requests have ended."""
    early_service_ms: float = 0.0
    """Until then, a rough figure from how long the first requests have been running."""
    service_error: float = 0.0
    """The relative standard error of `service_ms`."""
    typical_ms: float = 0.0
    """The median of which `service_ms` is the mean, or 0 if it is not known."""
    limit: int | None = None
    """The most requests to let through to the backends: the written concurrency, or the limit for overload."""
