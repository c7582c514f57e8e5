"""What an attempt tells the control plane: for how long it was load, and how it turned out."""

from coordinator.estimation.service_log import InFlightRequest
from coordinator.routing.outliers import PairedProbe
from coordinator.routing.router import RelayedRequest
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.backends import Backend


class Accounted:
    """The part of an attempt that the router, the estimator and the juries see. `Attempt` sets the fields."""

    __slots__ = (
        *("admitted_at", "backend", "backend_is_judged", "backend_probe", "request", "service", "site_is_judged"),
        *("site_name", "site_probe", "trip", "local_request"),
    )

    request: Request
    service: ServiceProxy
    site_name: str
    backend: Backend | None
    admitted_at: float
    local_request: InFlightRequest | None
    """Set while it holds a slot at this site."""
    trip: RelayedRequest | None
    """Set while it is load at a peer."""
    site_is_judged: bool
    """Its outcome is still to be shown to the jury of sites. So is `backend_is_judged`, for the backends' jury."""
    backend_is_judged: bool
    site_probe: PairedProbe[str] | None
    backend_probe: PairedProbe[Backend] | None

    @property
    def target_is_ejected(self) -> bool:
        return self.site_name in self.service.outliers.ejected or self.backend in self.service.backends.outliers.ejected

    def judge(self, failed: bool, now: float) -> None:
        if self.backend_is_judged and self.backend is not None:
            self.service.backends.outliers.record(self.backend, failed, self.backend_probe, now * 1000)
        if self.site_is_judged:
            self.service.outliers.record(self.site_name, failed, self.site_probe, now * 1000)
        self.backend_is_judged = self.site_is_judged = False

    def stop_being_load(self, now: float, served: bool = False) -> None:
        service, local_request = self.service, self.local_request
        if local_request is not None:
            self.local_request = None
            service.log.end(local_request, now * 1000, self.request.cost if served else 0.0)
            if self.backend is not None:
                self.backend.outstanding -= 1
            service.limiter.leave(now - self.admitted_at, now)
        elif self.trip is not None:
            service.router.arrive(self.trip, now * 1000, served)
            self.trip = None
