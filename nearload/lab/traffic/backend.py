"""The sample backend: an HTTP server whose requests take a known time on a known number of workers."""

import asyncio
import dataclasses
import json
import math
import random
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote

from nearload.lab.traffic.connection import SampleConnection, SampleRequest
from nearload.lab.traffic.machine import Machine
from nearload.lab.traffic.workload import (
    FAIL_HEADER,
    ID_HEADER,
    MAX_WORK_MS,
    SITE_HEADER,
    WORK_HEADER,
    BackendKind,
    Distribution,
    draw_work_ms,
)

HEALTH_PATH = b"/healthz"
SETTINGS_PATH = b"/_lab/settings"
STATS_PATH = b"/_lab/stats"
ORCA_HEADER = "Endpoint-Load-Metrics"
CROWDING_METRIC = "named_metrics.crowding"
KINDS = tuple(kind for kind in BackendKind if kind != BackendKind.DATABASE)  # which takes several backends
MAX_WAITING = 10_000
"""Beyond the workers; and as many long polls."""
MAX_TOKENS = 10_000
MAX_COUNTED_IDS = 200_000
MAX_ID_BYTES = 128
LISTEN_BACKLOG = 4096
_ID_KEY = ID_HEADER.lower().encode()


@dataclass(frozen=True, slots=True)
class BackendSettings:
    workers: int = 4
    """0 for no limit."""
    work_ms: float = 50.0
    distribution: str = "constant"
    cpu: bool = False
    """Compute for the time of the work, instead of waiting."""
    slowdown: float = 1.0
    """A factor on all work, also on what a request asks for."""
    fail_status: int = 0
    """Unless 0, every request gets this status at once."""
    hang_up: bool = False
    """Do the work, then close the connection without an answer."""
    kind: str = "pool"
    tokens: int = 0
    """Unless 0, an answer is streamed as so many lines, each after an equal part of the work."""
    orca: bool = False
    """Report the load in each answer."""

    def __post_init__(self) -> None:
        Distribution(self.distribution)
        if self.kind not in KINDS:
            raise ValueError(f"kind is one of {', '.join(KINDS)}")
        if not (isinstance(self.workers, int) and self.workers >= 0):
            raise ValueError("workers is a whole number, and 0 for no limit")
        if not 0 <= self.work_ms <= MAX_WORK_MS:
            raise ValueError(f"work_ms is from 0 to {MAX_WORK_MS:.0f}")
        if not 0 < self.slowdown <= 1000:
            raise ValueError("slowdown is above 0 and at most 1000")
        if self.fail_status not in (0, *range(400, 600)):
            raise ValueError("fail_status is from 400 to 599, and 0 for none")
        if not (isinstance(self.tokens, int) and 0 <= self.tokens <= MAX_TOKENS):
            raise ValueError(f"tokens is a whole number from 0 to {MAX_TOKENS}")


class _Option(NamedTuple):
    """A number that a request may give, in a field or in its query."""

    field: str
    key: str
    least: float
    most: float
    whole: bool = False

    def read(self, request: SampleRequest, query: dict[str, str]) -> float | None:
        text = request.headers.get(self.field.lower().encode()) or query.get(self.key)
        if not text:
            return None
        try:
            number = int(text) if self.whole else float(text)
        except ValueError:
            number = math.nan
        if not self.least <= number <= self.most:
            kind = "a whole number" if self.whole else "a number"
            raise ValueError(f"{self.field} or ?{self.key}= is {kind} from {self.least:.0f} to {self.most:.0f}")
        return number


_OPTIONS = (
    _Option(WORK_HEADER, "work_ms", 0, MAX_WORK_MS),
    _Option("X-Tokens", "tokens", 0, MAX_TOKENS, whole=True),
    _Option("X-Hold-Ms", "hold_ms", 0, MAX_WORK_MS),
    _Option(FAIL_HEADER, "fail_status", 400, 599, whole=True),
)


class SampleServer:
    def __init__(
        self, name: str, settings: BackendSettings, seed: int | None = None, machine: Machine | None = None
    ) -> None:
        """Backends that are given one `machine` share its workers, and must have the same kind and workers."""
        self.name = name
        self.settings = settings
        self.machine = machine or Machine(settings.kind, settings.workers)
        self._site_header = f"{SITE_HEADER}: {quote(name, safe='')}\r\n".encode()
        self._rng = random.Random(seed)
        self._executions: Counter[str] = Counter()
        self._received = self._served = self._held = self._most_in_flight = 0

    async def listen(self, host: str, port: int) -> asyncio.Server:
        return await asyncio.get_running_loop().create_server(
            lambda: SampleConnection(self._handle, self._extra_headers), host, port, backlog=LISTEN_BACKLOG
        )

    def close(self) -> None:
        self.machine.close()

    def finish(self, request: SampleRequest, work_ms: float) -> None:
        self._served += 1
        if self.settings.hang_up:
            request.connection.transport.close()
        else:
            request.connection.respond(200, {"site": self.name, "work_ms": round(work_ms, 3)})

    def _extra_headers(self) -> bytes:
        if not self.settings.orca:
            return self._site_header
        load = self.machine.workers.load
        report = (
            f"{ORCA_HEADER}: TEXT application_utilization={load.busy:.4f},{CROWDING_METRIC}={load.crowding:.4f}\r\n"
        )
        return self._site_header + report.encode()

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
            self.machine.configure(self.settings.kind, self.settings.workers)
        request.connection.respond(200, dataclasses.asdict(self.settings))

    def _stats(self) -> dict[str, Any]:
        return {
            "received": self._received,
            "served": self._served,
            "busy": self.machine.workers.running,
            "queued": self.machine.workers.queued,
            "held": self._held,
            "most_present": self._most_in_flight,
            "executions": self._executions,
        }

    def _accept(self, request: SampleRequest, query: dict[str, str]) -> None:
        work_ms, tokens, hold_ms, fail_status = (option.read(request, query) for option in _OPTIONS)
        settings, workers = self.settings, self.machine.workers
        self._received += 1
        if (request_id := request.headers.get(_ID_KEY)) and len(self._executions) < MAX_COUNTED_IDS:
            self._executions[request_id[:MAX_ID_BYTES].decode("latin-1")] += 1
        waiting = workers.running + workers.queued - settings.workers if hold_ms is None else self._held
        if status := settings.fail_status or fail_status or 503 * (waiting >= MAX_WAITING):
            request.connection.respond(int(status), {"site": self.name})
        elif hold_ms is not None:
            self._held += 1
            self.machine.after(hold_ms / 1000, lambda: self._end_hold(request))
        else:
            if work_ms is None:
                work_ms = draw_work_ms(settings.distribution, settings.work_ms, self._rng)
            self.machine.submit(_Work(self, request, work_ms, settings.tokens if tokens is None else int(tokens)))
            self._most_in_flight = max(self._most_in_flight, workers.running + workers.queued)

    def _end_hold(self, request: SampleRequest) -> None:
        self._held -= 1
        self.finish(request, 0.0)


class _Work:
    """A request as a job for the workers, with a step for each token."""

    def __init__(self, backend: SampleServer, request: SampleRequest, work_ms: float, tokens: int) -> None:
        self._backend, self._request, self._work_ms, self._tokens = backend, request, work_ms, tokens
        self._sent = 0

    @property
    def _step_s(self) -> float:
        return self._work_ms / 1000 / max(1, self._tokens)

    def begin(self) -> float | None:
        if not self._request.connection.is_open:
            return None
        self._work_ms *= self._backend.settings.slowdown
        if self._backend.settings.cpu:
            self._backend.machine.compute(self, self._step_s)
            return math.inf
        return self._step_s

    def step(self) -> float | None:
        connection = self._request.connection
        if self._tokens:
            self._sent += 1
            connection.stream({"token": self._sent})
            if self._sent < self._tokens:
                return self._step_s if connection.is_open else None
        self._backend.finish(self._request, self._work_ms)
        return None
