"""What an attempt reports for load balancing: how long it was load, and whether it failed.

Three parts of `coordinator/` learn from attempts:

- The service log, from which this site's service time is estimated, times each attempt that holds a local slot.
- The router counts the attempts that are in flight at each peer.
- Two outlier detectors, one for sites and one for local backends, eject a target that fails requests which others
  serve. They test a suspect with a *paired probe*: of two consecutive requests, one goes to it and one elsewhere.

The times passed in here are in seconds, and `coordinator/` takes milliseconds.
"""

from coordinator.estimation.service_log import InFlightRequest
from coordinator.routing.outliers import PairedProbe
from coordinator.routing.router import RelayedRequest
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.backends import Backend


class Accounted:
    """The base class of `Attempt` that does this reporting.

    `Attempt` sets the fields as it starts, and begins the load with `ServiceLog.begin` or `Router.depart`. The
    exceptions are `report_to_site_outliers` and `site_probe`, which the transaction sets when it has chosen the site.
    """

    __slots__ = (
        *("admitted_at", "backend", "backend_probe", "local_request", "relayed_request", "report_to_backend_outliers"),
        *("report_to_site_outliers", "request", "service", "site_name", "site_probe"),
    )

    request: Request
    service: ServiceProxy
    site_name: str
    """The site that runs the attempt: this one or a peer."""
    backend: Backend | None
    """The local backend, once one is chosen."""
    admitted_at: float
    """When the attempt got its slot from the concurrency limiter. If it has had none, when it was made."""
    local_request: InFlightRequest | None
    """The service log's handle. Set while the attempt holds a slot at this site."""
    relayed_request: RelayedRequest | None
    """The router's handle. Set while the attempt counts as load at a peer."""
    report_to_site_outliers: bool
    """The outlier detector for sites is still owed the outcome. Never set for a retry, which would bias it."""
    report_to_backend_outliers: bool
    """The same, for the outlier detector for backends."""
    site_probe: PairedProbe[str] | None
    backend_probe: PairedProbe[Backend] | None

    @property
    def target_is_ejected(self) -> bool:
        return self.site_name in self.service.outliers.ejected or self.backend in self.service.backends.outliers.ejected

    def report_outcome(self, failed: bool, now: float) -> None:
        """Tell the outlier detectors how the attempt went. Only the first call counts."""
        if self.report_to_backend_outliers and self.backend is not None:
            self.service.backends.outliers.record(self.backend, failed, self.backend_probe, now * 1000)
        if self.report_to_site_outliers:
            self.service.outliers.record(self.site_name, failed, self.site_probe, now * 1000)
        self.report_to_backend_outliers = self.report_to_site_outliers = False

    def release_load(self, now: float, served: bool = False) -> None:
        """Stop counting the attempt as load, and free its slot. Only the first call counts.

        `served` means that it ran to a successful end, so that its duration is a valid sample of the service time.
        """
        service, local_request = self.service, self.local_request
        if local_request is not None:
            self.local_request = None
            service.service_log.end(local_request, now * 1000, self.request.cost if served else 0.0)
            if self.backend is not None:
                self.backend.outstanding -= 1
            service.limiter.leave(now - self.admitted_at, now)
        elif self.relayed_request is not None:
            service.router.arrive(self.relayed_request, now * 1000, served)
            self.relayed_request = None
