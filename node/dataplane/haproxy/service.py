"""The state of one service that all of a site's HAProxy instances share, and that outlives their reloads.

`plane.py` keeps one `HAProxyService` for each service, and makes the control plane's counters from it. `steered.py`
adds each instance's readings to it.
"""

import logging
import random
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterator, Sequence

from prometheus_client import Metric

from coordinator.balancer.handle import Ending
from coordinator.balancer.polled import PolledBalancer
from coordinator.routing.outliers import OutlierDetector
from node.config import Config
from node.dataplane import traffic_metrics
from node.dataplane.contract import Steering
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.samples import LoggedRequest
from node.dataplane.haproxy.service_log import SampledServiceLog
from node.dataplane.haproxy.stats import STATUS_CLASSES, CounterKey, ServiceStats

log = logging.getLogger("nearload")

MAX_PENDING_LATENCIES = 2000
"""The sampled latencies that are kept until HAProxy's counters show the responses that they belong to."""
MAX_REMEMBERED_PEERS = 4096
"""Bounds the counts by peer, since sites may come and go under ever new names."""
_ORIGINS = {layout.USERS: "user", layout.RELAY: "peer"}
"""The `origin` label of each frontend in the metrics."""


class HAProxyService:
    """A service's config, its latest plan, its totals, its balancer, and the outlier detector of its backends."""

    def __init__(self, name: str, config: Config) -> None:
        self.name = name
        self.config = config
        self.steering: Steering | None = None
        self.totals = TrafficTotals()
        self.service_log = SampledServiceLog()
        self.rng = random.Random()
        self.balancer = PolledBalancer(config.name, None, self.rng, 0.0, self._log_readmission)
        self.sites = self.balancer.outliers
        self.backends: OutlierDetector[str] = OutlierDetector(self.rng, lambda _: None)
        """It knows each backend by the name of its server."""
        self.in_service = 0
        """The requests at the backends at the last poll, through all instances."""
        self.in_flight = 0
        """`in_service`, plus the requests that were queued."""
        self.in_use = False
        """Whether it has had a request since the control plane last asked."""

    def follow(self, steering: Steering) -> None:
        self.steering = steering
        self.balancer.follow(steering.plan, None, 0.0)

    def was_refused(self, sample: LoggedRequest, site: str) -> bool:
        """Whether the request got an error from this site far sooner than its work could have been done."""
        is_complete, took_ms = sample.ending is Ending.COMPLETE, sample.service_ms / sample.cost
        return is_complete and not self.balancer.was_work(site, sample.final_status, took_ms)

    def _log_readmission(self, site: str) -> None:
        if site not in self.sites.ejected:
            log.info("site %r gets its share back", site)


class TrafficTotals:
    """A service's traffic since the daemon started. The attributes mean what those of `Counters` do.

    Counts come from HAProxy's counters, and are exact. Latencies and rejections are scaled up from sampled requests,
    and so are the counts by status when several services share the frontends.
    """

    def __init__(self) -> None:
        self.counts: Counter[CounterKey] = Counter()
        self.demand = self.pinned = self.sent_local = self.responded = 0
        self.rejected = self.latency_ms = 0.0
        self.served_errors = 0
        """Error responses from the backends that were work all the same, such as slow 404s."""
        self.sent_to_peers: Counter[str] = Counter()
        self._bytes: Counter[CounterKey] = Counter()
        self._relayed = 0
        self._histogram = [0.0] * (len(traffic_metrics.BUCKETS_S) + 1)
        # HAProxy counts a response at its headers and logs it at its end, so each of these may wait for the other.
        self._untimed_responses = 0
        self._pending_latencies_ms: deque[float] = deque(maxlen=MAX_PENDING_LATENCIES)

    def add(
        self, reading: ServiceStats, growth: Counter[CounterKey], samples: Sequence[LoggedRequest], weight: int
    ) -> None:
        """Adds one poll of one instance: the `growth` of its counters, and samples that stand for `weight` each."""
        counts = self.counts
        for sample in samples:
            if not reading.owns_frontends and sample.frontend in _ORIGINS and 100 <= sample.status < 600:
                growth["ended", _ORIGINS[sample.frontend], f"{sample.status // 100}xx"] += weight
            if sample.frontend == layout.USERS and sample.status >= 200:
                self._pending_latencies_ms.append(sample.latency_ms)
        for key, change in growth.items():
            if key[0] == "sent":
                self._relayed += change
                if key[1] in self.sent_to_peers or len(self.sent_to_peers) < MAX_REMEMBERED_PEERS:
                    self.sent_to_peers[key[1]] += change
            elif key[0] == "bytes":
                if key in self._bytes or len(self._bytes) < 2 * MAX_REMEMBERED_PEERS:
                    self._bytes[key] += change
            elif key[0] in ("ended", "error"):
                counts[key] += change
            else:
                counts[key[:1]] += change
        self.pinned += growth["pinned",] + growth["held relays",] + growth["held", str(layout.LOCAL_ID)]
        # HAProxy keeps running while its counters are read one after another, so a difference of two may dip.
        movable = counts["arrivals",] - counts["pinned",] - counts["waiting",]
        self.demand = max(self.demand, movable - counts["held",])
        self.sent_local = max(self.sent_local, movable - self._relayed)
        self._untimed_responses += sum(growth["ended", "user", code] for code in STATUS_CLASSES if code != "1xx")
        if self._untimed_responses and self._pending_latencies_ms:
            self._add_latencies()

    def _add_latencies(self) -> None:
        """Lets the pending samples stand for all responses that have no latency yet."""
        scale = self._untimed_responses / len(self._pending_latencies_ms)
        for latency_ms in self._pending_latencies_ms:
            self.latency_ms += latency_ms * scale
            self._histogram[bisect_left(traffic_metrics.BUCKETS_S, latency_ms / 1000)] += scale
        self.responded += self._untimed_responses
        self._untimed_responses = 0
        self._pending_latencies_ms.clear()

    def metrics(self) -> Iterator[Metric]:
        counts = self.counts
        labels = [(origin, code) for origin in _ORIGINS.values() for code in STATUS_CLASSES]
        errors = ("http_request_error", "connection_limit_reached", "destination_unavailable", "connection_terminated")
        sizes = self._bytes
        yield traffic_metrics.relayed_bytes(
            {key[1]: (sizes["bytes", key[1], "sent"], sizes["bytes", key[1], "received"]) for key in sizes}
        )
        yield from traffic_metrics.totals(
            ended={(origin, code): counts["ended", origin, code] for origin, code in labels},
            errors={error: counts["error", error] for error in errors},
            retries=counts["retries",],
            durations=self._histogram,
            latency_s=self.latency_ms / 1000,
        )
