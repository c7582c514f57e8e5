"""The seam between the daemon and whatever carries the traffic: a plan goes in, counters come out."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from prometheus_client import Metric

from coordinator.estimation.counters import Counters
from coordinator.routing.plan import Plan
from node.config import Config
from node.config.fields import HostPort
from node.config.services import DEFAULT

FAILING_STATUSES = frozenset({502, 503, 504})  # a backend that answers a check with one of these is down
RETRY_AFTER_S = 1
REPORT_FAILING_S = 3.0  # how long a peer stays in `Counters.failing`; then the plan may offer it, perhaps elsewhere


@dataclass(frozen=True, slots=True)
class Steering:
    plan: Plan
    relays: Mapping[str, HostPort]
    """Where to dial each peer in `plan.targets`."""
    limit: int | None = None
    """The most requests to let through to the backends at once."""


class DataPlane(Protocol):
    """Made as `Kind(config, credentials)`, where `credentials` is None without `[tls]`.

    A `service` is a key of `config.by_service()`, for the config that it last took.
    """

    async def start(self) -> None:
        """Begin to serve, all local. Raises UserError for a taken port or a setting that it cannot honour."""

    def steer(self, steering: Steering, service: str = DEFAULT) -> None:
        """Route by this from now on. Never blocks."""

    def read(self, service: str = DEFAULT) -> Counters:
        """The latest counters. Never blocks."""

    def in_use(self) -> Collection[str]:
        """The services that have held a request since the last call. The others are read and steered far less often."""

    def collect(self, service: str = DEFAULT) -> Iterable[Metric]:
        """Its own Prometheus metrics: requests, errors and latency."""

    def warnings(self, service: str = DEFAULT) -> list[str]:
        """What an operator should know of it now, for `/status`. What concerns the whole site goes with `DEFAULT`."""

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        """Runs in a thread: reads files, may raise UserError, and changes nothing. The result takes the config.

        Listening addresses never change.
        """

    async def stop(self) -> None:
        """Accept no more, let requests in flight finish within the drain timeout, and release everything."""
