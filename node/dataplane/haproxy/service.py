"""What the HAProxy instances of a site share of one service: its steering, its totals and its juries."""

import logging
import random

from coordinator.routing.outliers import OutlierDetector
from coordinator.routing.router import Mode
from node.config import Config
from node.dataplane.contract import Steering
from node.dataplane.haproxy.levels import SampledService
from node.dataplane.haproxy.totals import TrafficTotals

log = logging.getLogger("nearload")


class HAProxyService:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self.config = name, config
        self.steering: Steering | None = None
        self.totals, self.levels = TrafficTotals(), SampledService()
        self.rng = random.Random()
        self.sites: OutlierDetector[str] = OutlierDetector(self.rng, self._verdict)
        self.backends: OutlierDetector[str] = OutlierDetector(self.rng, lambda _: None)
        """By the names of their servers."""
        self.in_service = self.in_flight = 0
        """In all instances, at the last poll."""
        self.in_use = False

    @property
    def mode(self) -> Mode:
        return "adaptive" if self.config.routing == "adaptive" else "relieved" if self.config.relief else "exact"

    def _verdict(self, site: str) -> None:
        if site not in self.sites.ejected:
            log.info("site %r gets its share back", site)
