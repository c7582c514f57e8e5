"""The sample backend: an HTTP server whose requests take a known time on a known number of workers.

`nearload backend` runs it, to stand in for a real service in the demo, the benchmarks and the tests. This file decides
what happens to a request. `connection.py` speaks HTTP, and `workers.py` decides when the request's work is done. The
options and routes are described in docs/reference/lab.md.
"""

import asyncio
import dataclasses
import hashlib
import json
import math
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote

from nearload.lab.traffic import workload
from nearload.lab.traffic.connection import SampleConnection, SampleRequest
from nearload.lab.traffic.timers import Timers
from nearload.lab.traffic.workers import BackendKind, WorkerPool
from nearload.lab.traffic.workload import MAX_WORK_MS

HEALTH_PATH = b"/healthz"
SETTINGS_PATH = b"/_lab/settings"
STATS_PATH = b"/_lab/stats"
ORCA_HEADER = "Endpoint-Load-Metrics"
"""The response header in which Envoy reads load reports (ORCA, Open Request Cost Aggregation)."""
CROWDING_METRIC = "named_metrics.crowding"
KINDS = tuple(kind for kind in BackendKind if kind != BackendKind.DATABASE)
"""The kinds that a single backend can be. A shared database takes several backends with one `WorkerPool`."""
MAX_WAITING = 10_000
"""With this many requests beyond its workers the backend returns 503. The same limit applies to long polls."""
MAX_TOKENS = 10_000
MAX_SLOWDOWN = 1000
MAX_COUNTED_IDS = 200_000
MAX_ID_BYTES = 128
MAX_CPU_THREADS = 256
LISTEN_BACKLOG = 4096
_ID_KEY = workload.ID_HEADER.lower().encode()
_HASHED_BLOCK = bytes(64 << 10)  # large enough for hashlib to release the GIL, so that threads use several cores


@dataclass(frozen=True, slots=True)
class BackendSettings:
    """The options of `nearload backend`. A bad value raises a ValueError that begins with the setting's name."""

    workers: int = 4
    """0 for no limit."""
    work_ms: float = 50.0
    """The mean work of a request that does not name its own."""
    distribution: str = "constant"
    cpu: bool = False
    """Spend the work as processor time, instead of waiting."""
    slowdown: float = 1.0
    """A factor on all work, including the work that a request names."""
    fail_status: int = 0
    """Unless 0, every request gets this status at once."""
    hang_up: bool = False
    """Do the work, then close the connection without a response."""
    kind: str = "pool"
    tokens: int = 0
    """Unless 0, a response is streamed as this many lines, each after an equal part of the work."""
    orca: bool = False
    """Add an ORCA load report to each response."""

    def __post_init__(self) -> None:
        workload.Distribution(self.distribution)
        if self.kind not in KINDS:
            raise ValueError(f"kind is one of {', '.join(KINDS)}")
        if not (isinstance(self.workers, int) and self.workers >= 0):
            raise ValueError("workers is a whole number, and 0 for no limit")
        if not 0 <= self.work_ms <= MAX_WORK_MS:
            raise ValueError(f"work_ms is from 0 to {MAX_WORK_MS:.0f}")
        if not 0 < self.slowdown <= MAX_SLOWDOWN:
            raise ValueError(f"slowdown is above 0 and at most {MAX_SLOWDOWN}")
        if self.fail_status not in (0, *range(400, 600)):
            raise ValueError("fail_status is from 400 to 599, and 0 for none")
        if not (isinstance(self.tokens, int) and 0 <= self.tokens <= MAX_TOKENS):
            raise ValueError(f"tokens is a whole number from 0 to {MAX_TOKENS}")


class _Option(NamedTuple):
    """A number by which a request controls its own handling, in a header or in a query parameter."""

    header: str
    parameter: str
    least: float
    most: float
    whole: bool = False

    def read(self, request: SampleRequest, query: dict[str, str]) -> float | None:
        """Return None if the request does not give the option, and raise ValueError if the value is bad."""
        text = request.headers.get(self.header.lower().encode()) or query.get(self.parameter)
        if not text:
            return None
        try:
            number = int(text) if self.whole else float(text)
        except ValueError:
            number = math.nan
        if not self.least <= number <= self.most:
            kind = "a whole number" if self.whole else "a number"
            raise ValueError(f"{self.header} or ?{self.parameter}= is {kind} from {self.least:.0f} to {self.most:.0f}")
        return number


_OPTIONS = (
    _Option(workload.WORK_HEADER, "work_ms", 0, MAX_WORK_MS),
    _Option("X-Tokens", "tokens", 0, MAX_TOKENS, whole=True),
    _Option("X-Hold-Ms", "hold_ms", 0, MAX_WORK_MS),
    _Option(workload.FAIL_HEADER, "fail_status", 400, 599, whole=True),
)


class SampleServer:
    """One sample backend, in the running event loop.

    Backends that are given the same `pool` wait for each other's work, as if for one database.
    """

    def __init__(
        self, name: str, settings: BackendSettings, seed: int | None = None, pool: WorkerPool | None = None
    ) -> None:
        self.name = name
        self.settings = settings
        self._timers = Timers()
        self.pool = pool or WorkerPool(self._timers, settings.kind, settings.workers)
        self._threads = ThreadPoolExecutor(MAX_CPU_THREADS)
        self._closed = False
        self._site_header = f"{workload.SITE_HEADER}: {quote(name, safe='')}\r\n".encode()
        self._rng = random.Random(seed)
        self._executions: Counter[str] = Counter()  # by request id, so that a test can see a request that ran twice
        self._received = self._served = self._long_polls = self._most_in_flight = 0

    async def listen(self, host: str, port: int) -> asyncio.Server:
        return await asyncio.get_running_loop().create_server(
            lambda: SampleConnection(self._handle, self._extra_headers), host, port, backlog=LISTEN_BACKLOG
        )

    def close(self) -> None:
        self._closed = True
        self._timers.close()
        self._threads.shutdown(cancel_futures=True)

    def finish(self, request: SampleRequest, work_ms: float) -> None:
        """Respond to a request whose work is done."""
        self._served += 1
        if self.settings.hang_up:
            request.connection.transport.close()
        else:
            request.connection.respond(200, {"site": self.name, "work_ms": round(work_ms, 3)})

    def compute(self, work: "_RequestWork", step_ms: float) -> None:
        """Spend real processor time on this step of `work` and on all that follow, and then free its worker."""

        def burn() -> None:
            end_s = time.thread_time() + step_ms / 1000
            while time.thread_time() < end_s and not self._closed:
                hashlib.sha256(_HASHED_BLOCK)

        def on_burnt(_: object) -> None:
            if self._closed:
                return
            if (next_step_ms := work.step()) is None:
                self.pool.release()
            else:
                self.compute(work, next_step_ms)

        asyncio.get_running_loop().run_in_executor(self._threads, burn).add_done_callback(on_burnt)

    def _extra_headers(self) -> bytes:
        if not self.settings.orca:
            return self._site_header
        load = self.pool.load
        report = f"TEXT application_utilization={load.busy:.4f},{CROWDING_METRIC}={load.crowding:.4f}"
        return self._site_header + f"{ORCA_HEADER}: {report}\r\n".encode()

    def _handle(self, request: SampleRequest) -> None:
        path, _, query = request.target.partition(b"?")
        try:
            if path == SETTINGS_PATH:
                self._configure(request)
            elif path == STATS_PATH:
                request.connection.respond(200, self._stats())
            elif path == HEALTH_PATH:
                request.connection.respond(self.settings.fail_status or 200, {"site": self.name})
            else:
                self._accept(request, dict(parse_qsl(query.decode("latin-1"))) if query else {})
        except (ValueError, TypeError) as error:
            request.connection.respond(400, {"error": str(error)})

    def _configure(self, request: SampleRequest) -> None:
        if request.method == b"POST":
            self.settings = dataclasses.replace(self.settings, **json.loads(request.body))
            self.pool.configure(self.settings.kind, self.settings.workers)
        request.connection.respond(200, dataclasses.asdict(self.settings))

    def _stats(self) -> dict[str, Any]:
        return {
            "received": self._received,
            "served": self._served,
            "busy": self.pool.running,
            "queued": len(self.pool.queue),
            "held": self._long_polls,
            "most_present": self._most_in_flight,  # the released key keeps an older word for "in flight"
            "executions": self._executions,
        }

    def _accept(self, request: SampleRequest, query: dict[str, str]) -> None:
        """Fail the request, hold it as a long poll, or give its work to the pool."""
        work_ms, tokens, hold_ms, fail_status = (option.read(request, query) for option in _OPTIONS)
        settings, pool = self.settings, self.pool
        self._received += 1
        if (request_id := request.headers.get(_ID_KEY)) and len(self._executions) < MAX_COUNTED_IDS:
            self._executions[request_id[:MAX_ID_BYTES].decode("latin-1")] += 1
        waiting = pool.running + len(pool.queue) - settings.workers if hold_ms is None else self._long_polls
        if status := settings.fail_status or fail_status or (503 if waiting >= MAX_WAITING else None):
            request.connection.respond(int(status), {"site": self.name})
        elif hold_ms is not None:
            self._long_polls += 1
            self._timers.at(self._timers.now_ms + hold_ms, self._end_long_poll, request)
        else:
            if work_ms is None:
                work_ms = workload.draw_work_ms(settings.distribution, settings.work_ms, self._rng)
            pool.submit(_RequestWork(self, request, work_ms, settings.tokens if tokens is None else int(tokens)))
            self._most_in_flight = max(self._most_in_flight, pool.running + len(pool.queue))

    def _end_long_poll(self, request: SampleRequest) -> None:
        self._long_polls -= 1
        self.finish(request, 0.0)


@dataclass(slots=True)
class _RequestWork:
    """A request as a `WorkItem`. A streamed response has a step for each token, and any other has one step."""

    server: SampleServer
    request: SampleRequest
    work_ms: float
    tokens: int
    tokens_sent: int = 0

    @property
    def _step_ms(self) -> float:
        return self.work_ms / max(1, self.tokens)

    def begin(self) -> float | None:
        if not self.request.connection.is_open:
            return None  # the client left while the request was queued
        self.work_ms *= self.server.settings.slowdown
        if self.server.settings.cpu:
            self.server.compute(self, self._step_ms)
            return math.inf
        return self._step_ms

    def step(self) -> float | None:
        connection = self.request.connection
        if self.tokens:
            self.tokens_sent += 1
            connection.stream({"token": self.tokens_sent})
            if self.tokens_sent < self.tokens:
                return self._step_ms if connection.is_open else None
        self.server.finish(self.request, self.work_ms)
        return None
