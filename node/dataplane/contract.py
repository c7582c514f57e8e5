"""The interface between the daemon and a data plane, which is whatever carries the requests.

The daemon reads the data plane's counters about ten times a second, and *steers* it: it hands over a new plan, which
says what share of this site's requests should run at each site. Both happen separately for each service.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from prometheus_client import Metric

from coordinator.balancer.core import Balancer
from coordinator.estimation.counters import Counters
from coordinator.routing.plan import Plan
from coordinator.routing.router import Mode
from node.config import Config
from node.config.fields import HostPort
from node.config.services import DEFAULT

FAILING_STATUSES = frozenset({502, 503, 504})  # a backend that responds to a health check with one of these is down
RETRY_AFTER_S = 1  # the value of `Retry-After` when nearload itself refuses a request
# How long an unreachable peer stays in `Counters.failing`. The plan may then offer it again, perhaps at a new address.
REPORT_FAILING_S = 3.0


@dataclass(frozen=True, slots=True)
class Steering:
    """What a data plane needs to route one service's requests."""

    plan: Plan
    relays: Mapping[str, HostPort]
    """The relay address of each peer in `plan.targets`."""
    limit: int | None = None
    """The most requests to let through to the backends at once."""


def routing_mode(config: Config) -> Mode:
    if config.routing == "adaptive":
        return "adaptive"
    return "relieved" if config.relief else "exact"


def configure_balancer(balancer: Balancer, config: Config) -> None:
    """Gives a service's balancer the settings that concern it."""
    balancer.configure(routing_mode(config), config.limits.queue, 1000 * config.timeouts.queue_s, config.limits.retries)


class DataPlane(Protocol):
    """A data plane. Its constructor takes `(config, credentials)`, where `credentials` is None without `[tls]`.

    Each `service` argument is a key of `config.by_service()`, for the config that was last applied.
    """

    async def start(self) -> None:
        """Begin serving, with every request local. Raises UserError for a port in use or an unsupported setting."""

    def steer(self, steering: Steering, service: str = DEFAULT) -> None:
        """Route the service's requests by `steering` from now on. Never blocks."""

    def read(self, service: str = DEFAULT) -> Counters:
        """Return the service's latest counters. Never blocks."""

    def in_use(self) -> Collection[str]:
        """Return the services that have held a request since the last call. Others are read and steered less often."""

    def collect(self, service: str = DEFAULT) -> Iterable[Metric]:
        """Return the service's Prometheus metrics of requests, errors and latency: see `traffic_metrics.py`."""

    def warnings(self, service: str = DEFAULT) -> list[str]:
        """Return the service's current warnings, for `/status`. Those about the whole site go with `DEFAULT`."""

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        """Check a new config and read the files that it names, and return a function that applies it.

        This runs in a thread, so it must change nothing. It may raise UserError. Listening addresses never change.
        """

    async def stop(self) -> None:
        """Stop accepting, let open requests finish within the drain timeout, and release everything."""
