"""The load generator, behind `nearload load`, the demo, the live benchmark and the tests.

`schedule` draws the requests, `Load` sends them, and `summarise` reduces their records to latencies and failures.

The load is open-loop: a request leaves on time however slow the earlier ones are, and its latency counts from the time
at which it was due. That avoids coordinated omission, in which a slow server holds back the very requests that would
have shown it to be slow.
"""

import asyncio
import contextlib
import math
import random
import statistics
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import uvloop

from nearload.lab.rig.ports import allow_many_sockets
from nearload.lab.traffic.client import CallResult, LoadClient
from nearload.lab.traffic.timers import Timers
from nearload.lab.traffic.workload import ID_HEADER, WORK_HEADER, Pattern, draw_arrivals, draw_work_ms

MAX_REQUESTS = 2_000_000
"""The most requests in one schedule, since all of them and their records are kept in memory."""
MAX_IN_FLIGHT = 5000
"""A request that is due while this many are open is not sent, and fails as an "overrun"."""
DEFAULT_TIMEOUT_S = 30.0
NOTABLE_LAG_MS = 10.0
"""If the generator sends requests later than this at p99, reports warn that the machine was too busy."""
TIMEOUT_CHECK_INTERVAL_S = 0.02


@dataclass(frozen=True, slots=True)
class Arrival:
    """A request to send, `at_s` seconds after the load starts."""

    at_s: float
    url: str
    work_ms: float | None = None
    """The service time to ask the sample backend for. With None, the backend draws it."""
    method: str = "GET"
    id: str = ""
    headers: Mapping[str, str] | None = None
    body: bytes = b""


@dataclass(frozen=True, slots=True)
class Phase:
    """A stretch of time with constant request rates."""

    seconds: float
    rates: Mapping[str, float]
    """Requests per second, by URL."""


@dataclass(frozen=True, slots=True)
class RequestRecord:
    """What became of one request."""

    arrival: Arrival
    latency_ms: float
    """From the scheduled time to the end of the response, so it includes `lag_ms`."""
    status: int | None
    error: str | None
    """Why there is no complete response: refused, reset, closed, malformed, timeout, overrun, or another cause."""
    site: str | None
    """The name that the sample backend gave in its response."""
    lag_ms: float = 0.0
    """How late the generator sent the request."""

    @property
    def at_s(self) -> float:
        return self.arrival.at_s

    @property
    def ok(self) -> bool:
        return self.error is None and self.status is not None and self.status < 400


@dataclass(frozen=True, slots=True)
class LoadSummary:
    """The totals of some records. Latencies are those of the requests that succeeded, and None if none did."""

    requests: int
    failed: int
    mean_ms: float | None
    p50_ms: float | None
    p99_ms: float | None
    max_ms: float | None
    lag_p99_ms: float | None
    shares: dict[str, float]
    """The share of the successful requests that each site served."""
    failures: dict[str, int]
    """The number of failed requests, by error or by status."""


def schedule(
    phases: Sequence[Phase],
    *,
    seed: int = 0,
    work_ms: float | None = None,
    distribution: str = "constant",
    method: str = "GET",
    poisson: bool = True,
    pattern: str = Pattern.POISSON,
    headers: Mapping[str, str] | None = None,
    body: bytes = b"",
) -> list[Arrival]:
    """Draw the requests of `phases`, which follow each other.

    The same seed and rates give the same times and work, whatever the URLs are. Ids are "METHOD-seed-number".
    `poisson=False` spaces the requests evenly, whatever the `pattern`.
    """
    if sum(phase.seconds * sum(phase.rates.values()) for phase in phases) > MAX_REQUESTS:
        raise ValueError(f"the phases ask for more than the limit of {MAX_REQUESTS:,} requests")
    rng = random.Random(seed)
    arrivals: list[Arrival] = []
    start = 0.0
    for phase in phases:
        drawn = [
            (at, factor, url)
            for url, rate in phase.rates.items()
            for at, factor in (
                draw_arrivals(pattern, rate, 0, phase.seconds, rng) if poisson else _evenly(rate, phase.seconds, rng)
            )
            if at < phase.seconds
        ]
        for at, factor, url in sorted(drawn, key=lambda item: item[0]):
            work = None if work_ms is None else draw_work_ms(distribution, factor * work_ms, rng)
            arrivals.append(Arrival(start + at, url, work, method, f"{method}-{seed}-{len(arrivals)}", headers, body))
        start += phase.seconds
    return arrivals


def _evenly(rate: float, seconds: float, rng: random.Random) -> Iterator[tuple[float, float]]:
    """Evenly spaced arrivals in the form of `draw_arrivals`. A random offset keeps several URLs out of step."""
    if rate > 0:
        position = rng.random()
        while position < seconds * rate:
            yield position / rate, 1.0
            position += 1.0


def summarise(records: Iterable[RequestRecord], since_s: float = 0.0, until_s: float = math.inf) -> LoadSummary:
    """Summarise the requests that were due from `since_s` until `until_s`."""
    chosen = [record for record in records if since_s <= record.at_s < until_s]
    good = [record for record in chosen if record.ok]
    latencies = sorted(record.latency_ms for record in good)
    sites = Counter(record.site for record in good if record.site is not None)
    return LoadSummary(
        requests=len(chosen),
        failed=len(chosen) - len(good),
        mean_ms=statistics.fmean(latencies) if latencies else None,
        p50_ms=_quantile(latencies, 0.5),
        p99_ms=_quantile(latencies, 0.99),
        max_ms=_quantile(latencies, 1.0),
        lag_p99_ms=_quantile(sorted(record.lag_ms for record in chosen), 0.99),
        shares={site: count / len(good) for site, count in sites.most_common()},
        failures=dict(Counter(record.error or str(record.status) for record in chosen if not record.ok)),
    )


def _quantile(ordered: Sequence[float], share: float) -> float | None:
    """The nearest-rank quantile of sorted values, or None if there are none."""
    return ordered[math.ceil(share * len(ordered)) - 1] if ordered else None


class Load:
    """Sends each of `arrivals` once. As a context manager it does so on a thread of its own, until the block ends.

    Leaving the block waits for the open requests. If an exception ends the block, they are abandoned instead.
    """

    def __init__(
        self, arrivals: Iterable[Arrival], timeout_s: float = DEFAULT_TIMEOUT_S, max_in_flight: int = MAX_IN_FLIGHT
    ) -> None:
        self.records: list[RequestRecord] = []
        """A record for each request that has ended so far, in order of ending."""
        self._arrivals = sorted(arrivals, key=lambda arrival: arrival.at_s)
        self._client = LoadClient({arrival.url for arrival in self._arrivals})
        self._timeout_s = timeout_s
        self._max_in_flight = max_in_flight
        self._sent = 0
        self._started_s = time.monotonic()
        self._stopping = self._abandoned = False
        self._running, self._ended = threading.Event(), threading.Event()
        self._crash: Exception | None = None

    @property
    def elapsed_s(self) -> float:
        """The time since the load started, which is the clock of `Arrival.at_s`."""
        return time.monotonic() - self._started_s

    @property
    def done(self) -> bool:
        return self._ended.is_set()

    def start(self) -> Self:
        allow_many_sockets()
        threading.Thread(target=self._run_in_thread, name="load", daemon=True).start()
        self._running.wait()
        return self

    def wait(self) -> list[RequestRecord]:
        """Wait until the load has ended. Return a record for each request that was due, in order of arrival."""
        self._ended.wait()
        if self._crash:
            raise self._crash
        return sorted(self.records, key=lambda record: record.at_s)

    def stop(self) -> list[RequestRecord]:
        """Send no more, and wait for the requests in flight."""
        self._stopping = True
        return self.wait()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, failure: object, *_: object) -> None:
        self._abandoned = failure is not None
        self.stop()

    def _run_in_thread(self) -> None:
        try:
            uvloop.run(self.run())
        except Exception as error:
            self._crash = error
        finally:
            self._running.set()
            self._ended.set()

    async def run(self) -> None:
        """Send the load on the running event loop, instead of on a thread."""
        with contextlib.closing(Timers()) as self._timers, contextlib.closing(self._client):
            self._started_s = time.monotonic()
            self._running.set()
            self._send_due()
            while not self._abandoned and (self._has_more() or len(self.records) < self._sent):
                await asyncio.sleep(TIMEOUT_CHECK_INTERVAL_S)
                self._client.expire(time.monotonic())

    def _has_more(self) -> bool:
        return self._sent < len(self._arrivals) and not self._stopping

    def _send_due(self) -> None:
        now = self.elapsed_s
        while self._has_more() and self._arrivals[self._sent].at_s <= now:
            self._sent += 1
            self._send(self._arrivals[self._sent - 1])
        if self._has_more():
            self._timers.call_at(self._started_s + self._arrivals[self._sent].at_s, self._send_due)

    def _send(self, arrival: Arrival) -> None:
        lag_ms = (self.elapsed_s - arrival.at_s) * 1000

        def record(result: CallResult) -> None:
            self.records.append(RequestRecord(arrival, (self.elapsed_s - arrival.at_s) * 1000, *result, lag_ms))

        if self._sent - len(self.records) > self._max_in_flight:
            record(CallResult(None, "overrun", None))
            return
        headers = dict(arrival.headers or {})
        if arrival.work_ms is not None:
            headers[WORK_HEADER] = f"{arrival.work_ms:.3f}"
        if arrival.id:
            headers[ID_HEADER] = arrival.id
        deadline_s = time.monotonic() + self._timeout_s
        self._client.send(arrival.method, arrival.url, headers, arrival.body, deadline_s, record)


def run_load(arrivals: Iterable[Arrival], timeout_s: float = DEFAULT_TIMEOUT_S) -> list[RequestRecord]:
    """Send `arrivals`, and return their records once all have ended."""
    with Load(arrivals, timeout_s) as load:
        return load.wait()
