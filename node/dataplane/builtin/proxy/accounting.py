"""What an attempt tells the control plane: for how long it was load, and how it turned out."""

from coordinator.estimation.service_log import Visit
from coordinator.routing.blame import Trial
from coordinator.routing.router import Trip
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import Service
from node.dataplane.builtin.upstream.backend import Backend


class Accounted:
    """The part of an attempt that the router, the estimator and the juries see. `Attempt` sets the fields."""

    __slots__ = (
        *("admitted_at", "backend", "backend_is_judged", "backend_trial", "request", "service", "site_is_judged"),
        *("site_name", "site_trial", "trip", "visit"),
    )

    request: Request
    service: Service
    site_name: str
    backend: Backend | None
    admitted_at: float
    visit: Visit | None
    """Set while it holds a slot at this site."""
    trip: Trip | None
    """Set while it is load at a peer."""
    site_is_judged: bool
    """Its outcome is still to be shown to the jury of sites. So is `backend_is_judged`, for the backends' jury."""
    backend_is_judged: bool
    site_trial: Trial[str] | None
    backend_trial: Trial[Backend] | None

    @property
    def target_is_blamed(self) -> bool:
        return self.site_name in self.service.jury.blamed or self.backend in self.service.backends.jury.blamed

    def judge(self, failed: bool, now: float) -> None:
        if self.backend_is_judged and self.backend is not None:
            self.service.backends.jury.record(self.backend, failed, self.backend_trial, now * 1000)
        if self.site_is_judged:
            self.service.jury.record(self.site_name, failed, self.site_trial, now * 1000)
        self.backend_is_judged = self.site_is_judged = False

    def stop_being_load(self, now: float, served: bool = False) -> None:
        service, visit = self.service, self.visit
        if visit is not None:
            self.visit = None
            service.log.end(visit, now * 1000, self.request.cost if served else 0.0)
            if self.backend is not None:
                self.backend.outstanding -= 1
            service.gate.leave(now - self.admitted_at, now)
        elif self.trip is not None:
            service.router.arrive(self.trip, now * 1000, served)
            self.trip = None
