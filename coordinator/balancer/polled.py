"""The `Balancer` for a proxy that routes and queues by itself, such as HAProxy, and logs requests once they end.

The proxy counts what is in flight. This replays each logged request through the balancer's own steps, so that the same
rules decide what was work, what counts against a site, and what travel took.
"""

from typing import NamedTuple

from coordinator.balancer.core import Balancer
from coordinator.balancer.handle import Ending, RequestHandle
from coordinator.routing.outliers import PairedProbe
from coordinator.routing.plan import Plan

BULK_BODY_BYTES = 16_384
"""A smaller body fits into the first packets, and says nothing about a link's bandwidth."""


class LoggedTry(NamedTuple):
    """The first try of a user's request that could have run at any site."""

    site: str
    ending: Ending
    status: int
    took_ms: float
    away_ms: float | None = None
    """The time until the head of the response, less what the peer says that it spent. None if it does not say."""
    body_ms: float = 0.0
    body_bytes: int = 0
    """The response's `Content-Length`. A body without one may have come at its backend's pace, not the link's."""


class PolledBalancer(Balancer):
    def follow(self, plan: Plan, limit: int | None, now_ms: float) -> None:
        """Only keeps the plan. The proxy has its own queue, and each of its instances has its own router."""
        self.plan, self._model = plan, plan.targets[self.site].model

    def replay(self, logged: LoggedTry, probe: PairedProbe[str] | None, now_ms: float) -> None:
        """`probe` is what the request was to outlier detection, if anything."""
        handle = RequestHandle(logged.site, 1.0)
        handle.is_judged, handle.probe, handle.started_ms = True, probe, now_ms - logged.took_ms
        if logged.ending is Ending.COMPLETE:
            if logged.site != self.site:
                handle.link = self._travel.depart(logged.site)
                self.peer_report(handle, now_ms, None, logged.away_ms)
            if logged.body_bytes >= BULK_BODY_BYTES:
                self._travel.bulk_read(handle.link, logged.body_ms, logged.body_bytes)
        self.end(handle, now_ms, logged.ending, logged.status)
