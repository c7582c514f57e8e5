"""One simulated machine: the true demand and servers of each service, and the daemon that may be running on it."""

import random
from dataclasses import dataclass, field
from typing import Any

from coordinator.estimation.counters import Counters
from coordinator.estimation.service_log import LEVELS, ServiceTotals
from node.config import Config
from node.config.services import DEFAULT
from node.control.site import ControlPlane

_ALONE = 1.0 * (LEVELS == 1)  # a fluid has no queue, so every request takes what it would alone


@dataclass(eq=False)
class Workload:
    """One service at one host."""

    name: str
    rate: float = 0.0
    """Its users' requests per second."""
    service_ms: float = 50.0
    concurrency: int = 4
    """0 where the host has no backend for it."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Config keys, beside the name, the addresses and the backend."""
    health: float = 1.0
    noise: float = 0.0
    """The relative standard deviation of each reading of its demand."""
    _demand: float = 0.0
    _read_ms: float = 0.0
    _service: ServiceTotals = field(default_factory=ServiceTotals)

    @property
    def table(self) -> dict[str, Any]:
        backend = {"urls": ["http://127.0.0.1:1"], "concurrency": self.concurrency}
        return {"backend": backend, **self.settings} if self.concurrency else self.settings

    def reset_counters(self, now_ms: float) -> None:
        self._demand, self._service, self._read_ms = 0.0, ServiceTotals(), now_ms

    def count(self, load: float, replicas: int, now_ms: float, rng: random.Random) -> Counters:
        """Traffic as a fluid: the plan's `load` is served, as far as the servers can."""
        elapsed_ms, self._read_ms = now_ms - self._read_ms, now_ms
        rate = self.rate * max(0.0, rng.gauss(1, self.noise)) if self.noise else self.rate
        self._demand += rate / 1000 * elapsed_ms
        busy = min(load * self.service_ms, self.concurrency) if self.health else 0.0
        old = self._service
        work = old.work + busy / self.service_ms * elapsed_ms
        time_at = old.time_at + _ALONE * (busy * elapsed_ms)
        self._service = ServiceTotals(round(work), work, old.served_ms + busy * elapsed_ms, time_at=time_at)
        return Counters(
            arrivals=round(self._demand),
            demand=self._demand * replicas,
            service=self._service,
            in_service=round(busy),
            health=self.health if self.concurrency else 0.0,
        )


@dataclass(eq=False)
class Host(Workload):
    """Its name is the site's, and its own workload is the default service's."""

    services: list[Workload] = field(default_factory=list)
    secret: bytes | None = None
    """What its certificate's key gives it to sign with. Without one it is as a daemon of the first release."""
    site: ControlPlane | None = None
    address: str = ""
    paused_until_ms: float = 0.0
    clock_offset_ms: float = 0.0
    timer_ms: float = 0.0

    @property
    def daemon(self) -> ControlPlane:
        assert self.site is not None, f"{self.name} is not running"
        return self.site

    @property
    def workloads(self) -> dict[str, Workload]:
        return {DEFAULT: self, **{each.name: each for each in self.services}}

    def config(self, seeds: list[str]) -> Config:
        addresses = {"peer_listen": self.address, "relay_listen": self.address.replace(":7946", ":7947")}
        services = {each.name: {"prefix": f"/{each.name}/", **each.table} for each in self.services}
        base = {"name": self.name, "insecure": True, "join": seeds, "services": services}
        return Config.model_validate({**base, **addresses, **self.table})

    def read(self, now_ms: float, rng: random.Random) -> dict[str, Counters]:
        """What the daemon would ask of its data plane."""
        workloads, readings = self.workloads, {}
        in_use = [name for name, each in workloads.items() if each.rate]
        for name in self.daemon.services.to_read(in_use, now_ms + self.clock_offset_ms):
            control = self.daemon.services[name]
            readings[name] = workloads[name].count(control.view.load(), control.config.replicas, now_ms, rng)
        return readings
