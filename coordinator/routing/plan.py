"""What the control plane hands to whoever routes requests. Times are in ms, and loads in work per ms.

A request is one unit of work, unless a route or a trusted header gives it another cost.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True, slots=True)
class Target:
    """A site that may run this site's requests now: trusted both ways, reachable, healthy and not draining."""

    rtt_ms: float
    price_ms: float
    """p_j at the planned load."""
    load: float
    """l_j: the planned load from all origins."""
    service_ms: float
    concurrency: int
    present: int
    """q: requests in service or queued there, as of `reported_at_ms`."""
    reported_at_ms: float
    limited: bool = False
    """It caps foreign load or is ramping up, so it gets no more than the planned share."""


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
    dispersion: float = 1.0
    """From `Estimate.dispersion`. All sites run the same service, so ours stands for all."""
    most: float = 1.0
    """The greatest share that the row may give one site: 1/R."""
    selfish: bool = False
    """The delay that a request causes counts only as far as it falls on this site's own requests."""


class Router(Protocol):
    """Chooses a site for each request. `now_ms` is `time.perf_counter()` in ms, or virtual time."""

    def follow(self, plan: Plan) -> None:
        """Take a new plan. Credits and counts survive."""

    def pick(self, now_ms: float, present: int, cost: float = 1.0, avoid: Collection[str] = ()) -> str | None:
        """The site for one request, given the requests `present` at the own site. None if all are to be avoided."""

    def pick_distinct(
        self, now_ms: float, present: int, copies: int, cost: float = 1.0, avoid: Collection[str] = ()
    ) -> list[str]:
        """Up to `copies` different sites for one replicated request."""

    def hear(self, site: str, now_ms: float, present: int) -> None:
        """A peer's answer has just arrived, and says that it left `present` requests there."""
