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
    """p_j at the planned load."""
    load: float
    """l_j: the planned load from all origins."""
    model: Model
    in_flight: int
    """q: requests in service or queued there, as of `reported_at_ms`."""
    reported_at_ms: float
    limited: bool = False
    """It caps foreign load, is ramping up or is blamed for failures, so it gets no more than the planned share."""
    surcharge_ms: float = 0.0
    """What a relay costs beyond the round trip: `penalty_ms`, and the excess travel that has been measured."""

    @property
    def travel_ms(self) -> float:
        return self.rtt_ms + self.surcharge_ms


@dataclass(frozen=True, slots=True)
class Plan:
    """An immutable snapshot, replaced several times a second."""

    site: str
    fractions: Mapping[str, float]
    """The row: positive shares that sum to 1. With R replicas, none is above 1/R while R sites are usable."""
    targets: Mapping[str, Target]
    """The usable sites, and always `site` itself, even when its backends are down and it has no share."""
    demand: float = 0.0
    """n_i: the load that the row divides."""
    burstiness: float = 1.0
    """From `Estimate.burstiness`."""
    selfish: bool = False
    """The delay that a request causes counts only as far as it falls on this site's own requests."""
    local_is_open: bool = True
    """False while this site's own requests are to leave it: its backends are down, or it is drained."""
