"""One simulated machine: its true demand and servers, and the daemon that may be running on it."""

import random
from dataclasses import dataclass, field
from typing import Any

from coordinator.estimation.counters import Counters
from coordinator.estimation.service_log import LEVELS, Service
from node.config import Config
from node.control.site import Site

_ALONE = 1.0 * (LEVELS == 1)  # a fluid has no queue, so every request takes what it would alone


@dataclass(eq=False)
class Host:
    name: str
    rate: float = 0.0
    """Its users' requests per second."""
    service_ms: float = 50.0
    concurrency: int = 4
    settings: dict[str, Any] = field(default_factory=dict)
    """Config keys, beside the name, the addresses and the backend."""
    health: float = 1.0
    noise: float = 0.0
    """The relative standard deviation of each reading of its demand."""
    site: Site | None = None
    address: str = ""
    paused_until_ms: float = 0.0
    clock_offset_ms: float = 0.0
    timer_ms: float = 0.0
    _demand: float = 0.0
    _read_ms: float = 0.0
    _service: Service = field(default_factory=Service)

    @property
    def daemon(self) -> Site:
        assert self.site is not None, f"{self.name} is not running"
        return self.site

    def config(self, seeds: list[str]) -> Config:
        backend = {"urls": ["http://127.0.0.1:1"], "concurrency": self.concurrency}
        base = {"name": self.name, "peer_listen": self.address, "insecure": True, "join": seeds, "backend": backend}
        return Config.model_validate({**base, "relay_listen": self.address.replace(":7946", ":7947"), **self.settings})

    def reset_counters(self, now_ms: float) -> None:
        self._demand, self._service, self._read_ms = 0.0, Service(), now_ms

    def read(self, now_ms: float, rng: random.Random) -> Counters:
        """Traffic as a fluid: the plan's load is served, as far as the servers can."""
        site, elapsed_ms, self._read_ms = self.daemon, now_ms - self._read_ms, now_ms
        rate = self.rate * max(0.0, rng.gauss(1, self.noise)) if self.noise else self.rate
        self._demand += rate / 1000 * elapsed_ms
        busy = min(site.view.load() * self.service_ms, self.concurrency) if self.health else 0.0
        old = self._service
        work = old.work + busy / self.service_ms * elapsed_ms
        time_at = old.time_at + _ALONE * (busy * elapsed_ms)
        self._service = Service(round(work), work, old.served_ms + busy * elapsed_ms, time_at=time_at)
        return Counters(
            arrivals=round(self._demand),
            demand=self._demand * site.config.replicas,
            service=self._service,
            in_service=round(busy),
            health=self.health,
        )
