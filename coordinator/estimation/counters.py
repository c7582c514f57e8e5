"""What a data plane counts, and what the meter makes of it. Times are in ms, and loads in work per ms."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Counters:
    """A reading of the data plane. Totals run from its start and never fall."""

    arrivals: int = 0
    """Requests from this site's own users."""
    demand: float = 0.0
    """Their work that may run at any site. Each copy of a replicated request counts."""
    pinned: float = 0.0
    """Their work on routes that must stay local."""
    completed: int = 0
    """Requests of any origin that the backends served. Failures and tunnels are left out: they are not service."""
    completed_work: float = 0.0
    service_ms: float = 0.0
    """The time that those requests spent at a backend, without the wait in the site's own queue."""
    in_service: int = 0
    queued: int = 0
    in_flight: int = 0
    """Every request that is open here, those relayed away included."""
    health: float = 1.0
    """The share of the backends that is usable: 0 when all are down, and rising along the ramp after a recovery."""
    answered: int = 0
    """Own users' requests that have ended, wherever they ran."""
    latency_ms: float = 0.0
    """The time that those took."""
    sent: Mapping[str, float] = field(default_factory=dict)
    """Of `demand`, the work sent to each site, this one included."""
    failing: frozenset[str] = frozenset()
    """Peers that the data plane avoids for now, because relaying to them fails."""
    by_level: Mapping[int, tuple[float, ...]] | None = None
    """The completed requests again, from `LevelTotals.read`. Without it, capacity is learnt more coarsely."""
    read_at_ms: float | None = None
    """When a polled data plane took this reading, on any steady clock. None if it is always fresh.

    The clock starts again after a gap in the counts, so that the gap is not taken for a lull.
    """
    backends_up: float = 1.0
    """`health` without the ramp. A backend that ramps up is offered less, but has all its workers."""


@dataclass(frozen=True, slots=True)
class Estimate:
    demand: float = 0.0
    pinned: float = 0.0
    noise: float = 0.0
    """The relative standard error of the site's use: that of demand and of service time together."""
    service_ms: float | None = None
    """Per unit of work. None until the backends have served enough to tell."""
    concurrency: int = 1
    """The requests that the plan may assume the site works on at once, with all backends healthy."""
    admit: int = 1
    """The requests that the data plane lets through to the backends at once."""
    settled: bool = True
    """False while `concurrency` is only a lower bound, because the site has never been saturated."""
    dispersion: float = 1.0
    """The squared coefficient of variation of service time: 0 for constant work, and 1 for exponential."""
