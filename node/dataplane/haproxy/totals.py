"""What all of a site's HAProxy processes have done since the daemon started, whatever was reloaded meanwhile.

Counts are exact. Times come from samples, which are scaled to the counts.
"""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterable, Iterator

from prometheus_client import Metric

from node.dataplane import traffic_metrics
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.samples import Sample
from node.dataplane.haproxy.service import SampledService
from node.dataplane.haproxy.stats import CODES, Key
from node.dataplane.traffic_metrics import BUCKETS_S

MAX_WAITING_SAMPLES = 2000
MAX_REMEMBERED_PEERS = 4096


class _Batch:
    """Requests that HAProxy has counted, and their samples. Either may come first: it counts at an answer's head."""

    def __init__(self) -> None:
        self.requests = 0
        self.samples: deque[Sample] = deque(maxlen=MAX_WAITING_SAMPLES)

    def take(self) -> tuple[int, list[Sample]]:
        if not (self.requests and self.samples):
            return 0, []
        taken = self.requests, list(self.samples)
        self.requests = 0
        self.samples.clear()
        return taken


class Totals:
    def __init__(self) -> None:
        self.counts: Counter[Key] = Counter()
        self.demand = 0
        self.sent_home = 0
        self.sent_away: Counter[str] = Counter()
        self.service = SampledService()
        self.answered = 0
        self.latency_ms = 0.0
        self._relayed = 0
        self._durations = [0.0] * (len(BUCKETS_S) + 1)
        self._served, self._ended = _Batch(), _Batch()

    def add(self, growth: Counter[Key], samples: Iterable[Sample]) -> None:
        for key, change in growth.items():
            if key[0] != "sent":
                self.counts[key] += change
            elif change:
                self._relayed += change
                if key[1] in self.sent_away or len(self.sent_away) < MAX_REMEMBERED_PEERS:
                    self.sent_away[key[1]] += change
        # HAProxy runs on while its counters are read one after another, so a difference of two may dip.
        self.demand = max(self.demand, self.counts["arrivals",] - self.counts["pinned",] - self.counts["waiting",])
        self.sent_home = max(self.sent_home, self.demand - self._relayed)
        self._served.requests += growth["completed",]
        self._ended.requests += sum(growth["ended", "user", code] for code in CODES[1:])
        for sample in samples:
            if sample.served and sample.backend == layout.LOCAL and sample.server != layout.DETOUR_SERVER:
                self._served.samples.append(sample)
            if sample.frontend == layout.USERS and sample.status >= 200:
                self._ended.samples.append(sample)
        self.service.add(*self._served.take())
        self._add_latency(*self._ended.take())

    def _add_latency(self, requests: int, samples: list[Sample]) -> None:
        self.answered += requests
        for sample in samples:
            self.latency_ms += sample.latency_ms * requests / len(samples)
            self._durations[bisect_left(BUCKETS_S, sample.latency_ms / 1000)] += requests / len(samples)

    def metrics(self) -> Iterator[Metric]:
        counts = self.counts
        return traffic_metrics.totals(
            ended={(origin, code): counts["ended", origin, code] for origin in ("user", "peer") for code in CODES},
            errors={key[1]: count for key, count in counts.items() if key[0] == "error"},
            retries=counts["retries",],
            durations=self._durations,
            latency_s=self.latency_ms / 1000,
        )
