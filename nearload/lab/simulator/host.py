"""One simulated machine: its real demand and backends, and the daemon that may be running on it.

A host stands in for the data plane. It treats traffic as a fluid: there are no single requests, and the counters that
the control plane reads grow smoothly at the rates that the demand and the current plan imply. `world.py` drives it.
"""

import random
from dataclasses import dataclass, field
from typing import Any

from coordinator.estimation.counters import Counters
from coordinator.estimation.service_log import BUCKETS, ServiceTotals
from node.config import Config
from node.config.services import DEFAULT
from node.control.site import ControlPlane

# The estimator keeps a histogram of time by the number of requests in flight. The fluid model has no queueing, so all
# time goes in the bucket for one request.
_ONE_IN_FLIGHT = 1.0 * (BUCKETS == 1)


@dataclass(eq=False)
class Workload:
    """The demand and the backends of one service at one host."""

    name: str
    rate: float = 0.0
    """Requests per second from this host's own users."""
    service_ms: float = 50.0
    concurrency: int = 4
    """The number of backend workers, or 0 if the host has no backend for this service."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Further config keys. The name, the addresses and the backend are generated."""
    health: float = 1.0
    """The share of the backends that are healthy. At 0, nothing is served."""
    noise: float = 0.0
    """The relative standard deviation of each reading of the demand."""
    _demand: float = 0.0
    _read_ms: float = 0.0
    _service: ServiceTotals = field(default_factory=ServiceTotals)

    @property
    def config_table(self) -> dict[str, Any]:
        backend = {"urls": ["http://127.0.0.1:1"], "concurrency": self.concurrency}
        return {"backend": backend, **self.settings} if self.concurrency else self.settings

    def reset_counters(self, now_ms: float) -> None:
        self._demand = 0.0
        self._service = ServiceTotals()
        self._read_ms = now_ms

    def advance_counters(self, load: float, replicas: int, now_ms: float, rng: random.Random) -> Counters:
        """Bring the counters up to `now_ms`. The backends serve the planned `load` (requests per ms) if they can."""
        elapsed_ms = now_ms - self._read_ms
        self._read_ms = now_ms
        rate = self.rate * max(0.0, rng.gauss(1, self.noise)) if self.noise else self.rate
        self._demand += rate / 1000 * elapsed_ms
        busy = min(load * self.service_ms, self.concurrency) if self.health else 0.0
        old = self._service
        work = old.work + busy / self.service_ms * elapsed_ms
        time_at = old.time_at + _ONE_IN_FLIGHT * (busy * elapsed_ms)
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
    """A machine that runs one site. The fields from `Workload` give the site's name and its default service."""

    services: list[Workload] = field(default_factory=list)
    secret: bytes | None = None
    """The secret with which the daemon signs its gossip records. With None they are unsigned, as in version 0.1."""
    site: ControlPlane | None = None
    """The running daemon's control plane, or None while the daemon is down."""
    address: str = ""
    paused_until_ms: float = 0.0
    clock_offset_ms: float = 0.0
    timer_ms: float = 0.0
    """The virtual time of the daemon's next timer."""

    @property
    def daemon(self) -> ControlPlane:
        """The control plane of a daemon that must be running."""
        assert self.site is not None, f"{self.name} is not running"
        return self.site

    @property
    def workloads(self) -> dict[str, Workload]:
        """The workload of every service by name, starting with the default service."""
        return {DEFAULT: self, **{each.name: each for each in self.services}}

    def config(self, seeds: list[str]) -> Config:
        addresses = {"peer_listen": self.address, "relay_listen": self.address.replace(":7946", ":7947")}
        services = {each.name: {"prefix": f"/{each.name}/", **each.config_table} for each in self.services}
        base = {"name": self.name, "insecure": True, "join": seeds, "services": services}
        return Config.model_validate({**base, **addresses, **self.config_table})

    def read(self, now_ms: float, rng: random.Random) -> dict[str, Counters]:
        """Return the counters, by service, that the daemon would read from its data plane now."""
        workloads = self.workloads
        readings = {}
        in_use = [name for name, each in workloads.items() if each.rate]
        for name in self.daemon.services.to_read(in_use, now_ms + self.clock_offset_ms):
            control = self.daemon.services[name]
            readings[name] = workloads[name].advance_counters(control.view.load(), control.config.replicas, now_ms, rng)
        return readings
