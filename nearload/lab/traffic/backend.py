"""The sample backend: an HTTP server whose requests take a known time on a limited number of workers."""

import asyncio
import dataclasses
import hashlib
import json
import random
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, cast
from urllib.parse import parse_qs, quote

import httptools

from nearload.lab.traffic.timers import Timers
from nearload.lab.traffic.work import ID_FIELD, MAX_WORK_MS, SITE_FIELD, WORK_FIELD, Distribution, draw_work_ms

HEALTH_PATH = b"/healthz"
SETTINGS_PATH = b"/_lab/settings"
STATS_PATH = b"/_lab/stats"
MAX_QUEUED = 10_000
MAX_COUNTED_IDS = 200_000
MAX_ID_BYTES = 128
MAX_HEAD_BYTES = 256 << 10
MAX_KEPT_BODY_BYTES = 4096
MAX_PIPELINED = 64
MAX_CPU_THREADS = 256
LISTEN_BACKLOG = 4096
_BURN_BLOCK = bytes(64 << 10)  # hashlib lets go of the interpreter lock for a block this large
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}
_WORK_KEY, _ID_KEY = WORK_FIELD.lower().encode(), ID_FIELD.lower().encode()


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

    def __post_init__(self) -> None:
        Distribution(self.distribution)
        if not (isinstance(self.workers, int) and self.workers >= 0):
            raise ValueError("workers is a whole number, and 0 for no limit")
        if not 0 <= self.work_ms <= MAX_WORK_MS:
            raise ValueError(f"work_ms is from 0 to {MAX_WORK_MS:.0f}")
        if not 0 < self.slowdown <= 1000:
            raise ValueError("slowdown is above 0 and at most 1000")
        if self.fail_status not in (0, *range(400, 600)):
            raise ValueError("fail_status is from 400 to 599, and 0 for none")


class _Request:
    __slots__ = ("arrived", "body", "connection", "id", "keep_alive", "method", "target", "work", "work_ms")

    def __init__(self, connection: "_Connection") -> None:
        self.connection = connection
        self.method = self.target = self.body = self.work = self.id = b""
        self.keep_alive = False
        self.arrived = self.work_ms = 0.0


class Backend:
    def __init__(self, name: str, settings: BackendSettings, seed: int | None = None) -> None:
        self.name = name
        self.settings = settings
        self.site_field = f"{SITE_FIELD}: {quote(name, safe='')}\r\n".encode()
        self._rng = random.Random(seed)
        self._timers = Timers()
        self._threads = ThreadPoolExecutor(MAX_CPU_THREADS)
        self._queue: deque[_Request] = deque()
        self._executions: Counter[str] = Counter()
        self._received = self._served = self._busy = self._most_present = 0
        self._closed = False

    async def listen(self, host: str, port: int) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        return await loop.create_server(lambda: _Connection(self), host, port, backlog=LISTEN_BACKLOG)

    def close(self) -> None:
        self._closed = True
        self._queue.clear()
        self._timers.close()
        self._threads.shutdown(cancel_futures=True)

    def handle(self, request: _Request) -> None:
        path, _, query = request.target.partition(b"?")
        try:
            if path == SETTINGS_PATH:
                self._configure(request)
            elif path == STATS_PATH:
                request.connection.answer(200, self._stats())
            elif path == HEALTH_PATH:
                request.connection.answer(self.settings.fail_status or 200, {"site": self.name})
            else:
                request.work_ms = self._work_ms(request.work, query)
                self._accept(request)
        except (ValueError, TypeError) as error:
            request.connection.answer(400, {"error": str(error)})

    def _configure(self, request: _Request) -> None:
        if request.method == b"POST":
            self.settings = dataclasses.replace(self.settings, **json.loads(request.body))
            self._dispatch(time.monotonic())
        request.connection.answer(200, dataclasses.asdict(self.settings))

    def _stats(self) -> dict[str, Any]:
        return {
            "received": self._received,
            "served": self._served,
            "busy": self._busy,
            "queued": len(self._queue),
            "most_present": self._most_present,
            "executions": self._executions,
        }

    def _work_ms(self, asked: bytes, query: bytes) -> float:
        if not asked and b"work_ms=" in query:
            asked = parse_qs(query).get(b"work_ms", [b""])[0]
        if not asked:
            return draw_work_ms(self.settings.distribution, self.settings.work_ms, self._rng)
        if not 0 <= float(asked) <= MAX_WORK_MS:
            raise ValueError(f"work is from 0 to {MAX_WORK_MS:.0f} ms")
        return float(asked)

    def _accept(self, request: _Request) -> None:
        self._received += 1
        if request.id and len(self._executions) < MAX_COUNTED_IDS:
            self._executions[request.id[:MAX_ID_BYTES].decode("latin-1")] += 1
        if self.settings.fail_status or len(self._queue) >= MAX_QUEUED:
            request.connection.answer(self.settings.fail_status or 503, {"site": self.name})
            return
        request.arrived = time.monotonic()
        self._queue.append(request)
        self._most_present = max(self._most_present, self._busy + len(self._queue))
        self._dispatch(request.arrived)

    def _dispatch(self, free_since: float) -> None:
        while self._queue and (not self.settings.workers or self._busy < self.settings.workers):
            request = self._queue.popleft()
            if request.connection.is_open:
                self._start(request, max(free_since, request.arrived))

    def _start(self, request: _Request, moment: float) -> None:
        self._busy += 1
        request.work_ms *= self.settings.slowdown
        if self.settings.cpu:
            burning = asyncio.get_running_loop().run_in_executor(self._threads, self._burn, request.work_ms / 1000)
            burning.add_done_callback(lambda _: self._finish(request, time.monotonic()))
        else:
            # The worker's next request starts at `end`, not when we wake, so a late timer costs no capacity.
            end = moment + request.work_ms / 1000
            self._timers.call_at(end, lambda: self._finish(request, end))

    def _burn(self, seconds: float) -> None:
        end = time.thread_time() + seconds
        while time.thread_time() < end and not self._closed:
            hashlib.sha256(_BURN_BLOCK)

    def _finish(self, request: _Request, moment: float) -> None:
        self._busy -= 1
        self._served += 1
        self._dispatch(moment)
        if self.settings.hang_up:
            request.connection.transport.close()
        else:
            request.connection.answer(200, {"site": self.name, "work_ms": round(request.work_ms, 3)})


class _Connection(asyncio.Protocol):
    """Hands its requests to the backend one at a time, so that pipelined ones are answered in order."""

    transport: asyncio.Transport

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._parser = httptools.HttpRequestParser(self)
        self._reading = _Request(self)
        self._unanswered: deque[_Request] = deque()
        self._head_bytes = 0
        self._in_body = False

    @property
    def is_open(self) -> bool:
        return not self.transport.is_closing()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def pause_writing(self) -> None:
        self.transport.pause_reading()

    def resume_writing(self) -> None:
        self.transport.resume_reading()

    def data_received(self, data: bytes) -> None:
        if not self._in_body:
            self._head_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            pass  # answered as a plain request, after which the connection closes
        except httptools.HttpParserError:
            self._refuse(400)
        if self._head_bytes > MAX_HEAD_BYTES:
            self._refuse(431)
        elif len(self._unanswered) > MAX_PIPELINED:
            self.transport.close()

    def on_url(self, part: bytes) -> None:
        self._reading.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name == _WORK_KEY:
            self._reading.work = value
        elif name == _ID_KEY:
            self._reading.id = value
        elif name == b"expect" and not self._unanswered:
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_headers_complete(self) -> None:
        self._head_bytes, self._in_body = 0, True
        self._reading.method = self._parser.get_method()
        persistent = self._parser.should_keep_alive() and self._parser.get_http_version() == "1.1"
        self._reading.keep_alive = persistent and not self._parser.should_upgrade()

    def on_body(self, part: bytes) -> None:
        if len(self._reading.body) < MAX_KEPT_BODY_BYTES:
            self._reading.body += part[:MAX_KEPT_BODY_BYTES]

    def on_message_complete(self) -> None:
        self._unanswered.append(self._reading)
        self._reading, self._in_body = _Request(self), False
        if len(self._unanswered) == 1:
            self._backend.handle(self._unanswered[0])

    def answer(self, status: int, content: dict[str, Any]) -> None:
        request = self._unanswered.popleft()
        if not self.is_open:
            return
        body = json.dumps(content).encode() + b"\n"
        self.transport.write(
            b"HTTP/1.1 %d %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n%s%s\r\n%s"
            % (
                status,
                _PHRASES.get(status, b"Error"),
                len(body),
                self._backend.site_field,
                b"" if request.keep_alive else b"Connection: close\r\n",
                b"" if request.method == b"HEAD" else body,
            )
        )
        if not request.keep_alive:
            self.transport.close()
        elif self._unanswered:
            asyncio.get_running_loop().call_soon(self._backend.handle, self._unanswered[0])

    def _refuse(self, status: int) -> None:
        if self.is_open and not self._unanswered:
            head = b"HTTP/1.1 %d %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
            self.transport.write(head % (status, _PHRASES[status]))
        self.transport.close()
