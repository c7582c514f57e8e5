"""What the control plane hands to whoever routes requests. Times are in ms, and loads in work per ms.

A request is one unit of work, unless a route or a trusted header gives it another cost.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from coordinator.model.server import Model


@dataclass(frozen=True, slots=True)
class Target:
    """A site that may run this site's requests now: trusted both ways, reachable, healthy and not draining."""

    rtt_ms: float
    price_ms: float
    """The delay that one more request adds there at the planned load, to itself and to all others."""
    load: float
    """The planned load from all sites."""
    model: Model
    in_flight: int
    """The requests in service or queued there, as of `reported_at_ms`."""
    reported_at_ms: float
    limited: bool = False
    """It caps other sites' load, is in slow start or is ejected, so it gets no more than its planned share."""
    surcharge_ms: float = 0.0
    """What a relay costs beyond the round trip: `penalty_ms` plus `excess_ms`."""
    excess_ms: float = 0.0
    """The excess travel that has been measured, as on a link of low bandwidth."""

    @property
    def travel_ms(self) -> float:
        return self.rtt_ms + self.surcharge_ms


@dataclass(frozen=True, slots=True)
class Plan:
    """An immutable snapshot, replaced several times a second."""

    site: str
    fractions: Mapping[str, float]
    """The relay fractions: positive shares that sum to 1. With R replicas, none is above 1/R if R sites are usable."""
    targets: Mapping[str, Target]
    """The usable sites, and always `site` itself, even when its backends are down and it has no share."""
    demand: float = 0.0
    """The load that the fractions divide."""
    burstiness: float = 1.0
    """The index of dispersion of this site's arrivals, which is 1 for Poisson arrivals."""
    noise: float = 0.0
    """The relative standard error of this site's load."""
    selfish: bool = False
    """The delay that a request causes counts only as far as it falls on this site's own requests."""
    local_is_open: bool = True
    """False while this site's own requests are to leave it: its backends are down, or it is drained."""
    is_lagging: bool = False
    """The event loop that times the requests runs late, so their times say nothing about the links."""
