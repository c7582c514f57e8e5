"""What a data plane counts, and what the meter makes of it. Times are in ms, and loads in work per ms."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from coordinator.estimation.service_log import ServiceTotals
from coordinator.model.curve import Curve


@dataclass(frozen=True, slots=True)
class Counters:
    """A reading of the data plane. Totals run from its start and never fall."""

    arrivals: int = 0
    """Requests from this site's own users."""
    demand: float = 0.0
    """Their work that may run at any site. Each copy of a replicated request counts."""
    pinned: float = 0.0
    """Their work on routes that must stay local."""
    rejected: float = 0.0
    """Of `demand`, the work that a backend answered with an error. It is no load."""
    service: ServiceTotals = field(default_factory=ServiceTotals)
    in_service: int = 0
    queued: int = 0
    open_requests: int = 0
    """Every request that is open here, those relayed away included."""
    health: float = 1.0
    """The share of the backends that is usable: 0 when all are down, and rising along the ramp after a recovery."""
    backends_up: float = 1.0
    """`health` without the ramp. A backend that ramps up is offered less, but has all its workers."""
    responded: int = 0
    """Own users' requests that have ended, wherever they ran."""
    latency_ms: float = 0.0
    """The time that those took."""
    sent: Mapping[str, float] = field(default_factory=dict)
    """Of `demand`, the work sent to each site, this one included."""
    failing: frozenset[str] = frozenset()
    """Peers that the data plane avoids for now, because it cannot reach them."""
    ejected: frozenset[str] = frozenset()
    """Sites, perhaps this one, that fail requests which others serve."""
    excess_travel_ms: Mapping[str, float] = field(default_factory=dict)
    """For each peer, what a relay there takes beyond the ping and beyond its time at the peer."""
    read_at_ms: float | None = None
    """When a polled data plane took this reading, on any steady clock. None if it is always fresh.

    The clock starts again after a gap in the counts, so that the gap is not taken for a lull.
    """


@dataclass(frozen=True, slots=True)
class Estimate:
    curve: Curve
    """With all backends healthy."""
    settled: bool = True
    """False while the curve's k is a guess above the most that has been seen to run at once."""
    demand: float = 0.0
    pinned: float = 0.0
    burstiness: float = 1.0
    """The variance of the arrivals in an interval over their mean: 1 for Poisson arrivals."""
    noise: float = 0.0
    """The relative standard error of the site's use: that of demand and of service time together."""
    service_ms: float | None = None
    """S, per unit of work. None until the backends have served enough to tell."""
    service_error: float = 0.0
    """Its relative standard error."""
    typical_ms: float = 0.0
    """The median of which S is the mean, or 0 if it is not known."""
    limit: int | None = None
    """The most requests to let through to the backends: the written concurrency, or what lasting overload calls for."""
