"""What the HAProxy instances of a site share of one service: its steering, its totals and its juries."""

import logging
import random

from coordinator.routing.blame import Jury
from coordinator.routing.router import Mode
from node.config import Config
from node.dataplane.contract import Steering
from node.dataplane.haproxy.levels import SampledService
from node.dataplane.haproxy.totals import Totals

log = logging.getLogger("nearload")


class Service:
    def __init__(self, name: str, config: Config) -> None:
        self.name, self.config = name, config
        self.steering: Steering | None = None
        self.totals, self.levels = Totals(), SampledService()
        self.rng = random.Random()
        self.sites: Jury[str] = Jury(self.rng, self._verdict)
        self.backends: Jury[str] = Jury(self.rng, lambda _: None)
        """By the names of their servers."""
        self.in_service = self.present = 0
        """In all instances, at the last poll."""
        self.in_use = False

    @property
    def mode(self) -> Mode:
        return "adaptive" if self.config.routing == "adaptive" else "relieved" if self.config.relief else "exact"

    def _verdict(self, site: str) -> None:
        if site not in self.sites.blamed:
            log.info("site %r gets its share back", site)
