"""The state of one try of a request, which the `Balancer` keeps in a handle that the data plane holds."""

import math
from enum import Enum, auto
from typing import Any, Protocol

from coordinator.estimation.service_log import InFlightRequest
from coordinator.routing.outliers import OutlierDetector, PairedProbe
from coordinator.routing.queue_view import QueueView
from coordinator.routing.travel import LinkExcess


class Ending(Enum):
    COMPLETE = auto()
    """The whole response has arrived, whatever its status."""
    FAILED = auto()
    """The target timed out or broke the connection."""
    ABANDONED = auto()
    """The client gave up."""
    VOID = auto()
    """Any other end, which says nothing about the target."""


class SlotWaiter(Protocol):
    """Whoever sends a request that may have to queue for a slot. It gets one of these two calls, unless it ends
    first."""

    def slot_granted(self, now_ms: float) -> None: ...

    def slot_timed_out(self, now_ms: float) -> None: ...


class CountedBackend(Protocol):
    outstanding: int
    """The requests that hold a slot for this backend."""


class RequestHandle:
    """One try of a request. Only the `Balancer` changes it."""

    # Most tries keep most of these values, so they stand here and cost nothing to set up.
    last_resort = False
    """The request has nowhere else to go, so it may use a local backend that is out."""
    is_load = True
    is_demand = False
    may_subscribe = False
    waiter: SlotWaiter | None = None
    has_slot = False
    local: InFlightRequest | None = None
    """Set while it counts as in flight at this site's backends."""
    relayed: QueueView | None = None
    """Set while it counts as in flight at a peer."""
    link: LinkExcess | None = None
    """For a relay, where its excess travel is added up."""
    predicted_ms: tuple[float, float] | None = None
    """For a relay that should gain time, its predicted times at the peer and here."""
    started_ms = 0.0
    """When it got its slot, or left for the peer."""
    status = 0
    active_ms = 0.0
    """When the latest part of the response arrived."""
    has_body = False
    client_wait_since_ms = math.inf
    client_wait_ms = 0.0
    is_judged = False
    """The outlier detector for sites is still owed the outcome. It never is for a retry, which would bias it."""
    probe: PairedProbe[str] | None = None
    backend: CountedBackend | None = None
    backend_outliers: OutlierDetector[Any] | None = None
    """Set while that detector is owed the outcome."""
    backend_probe: PairedProbe[Any] | None = None

    def __init__(self, site: str, cost: float) -> None:
        self.site = site
        self.cost = cost
