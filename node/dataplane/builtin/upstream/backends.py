"""The site's own backends: which one runs a request, which are out, and how they come back."""

import logging
import random
import ssl
from collections.abc import Callable, Collection
from functools import partial

from coordinator.routing.blame import Jury, Trial
from node.config import http
from node.dataplane.builtin.faults import NOT_CONNECTED, Fault
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.upstream import check
from node.dataplane.builtin.upstream.dialer import Dialer
from node.dataplane.builtin.upstream.pool import Http1Pool, Http2Pool, Pool
from node.dataplane.builtin.upstream.tasks import Tasks
from node.dataplane.builtin.upstream.tls import BackendContexts
from node.dataplane.contract import FAILING_STATUSES

log = logging.getLogger("nearload")

BLAME = "it fails requests that the other backends serve"
RAMP_START = 0.1
MAX_REFUSED_TRIALS = 10  # "/" may be the one path that always fails


class Backend:
    def __init__(self, url: str, pool: Pool, tunnel_pool: Pool) -> None:
        self.url = url
        self.pool = pool
        self.tunnel_pool = tunnel_pool
        """An upgrade needs a connection of HTTP/1.1, whatever the other requests use."""
        self.outstanding = 0
        self.lasting = 0
        """The open tunnels and the requests that wait. They are no load, but should be spread too."""
        self.up = True
        self.cause = ""
        self.weight = 1.0
        self.hopeless = False
        """It is out, and not worth a request even when there is nowhere else to go."""
        self.streak = 0
        """Requests in a row that it has failed as a backend that is down would."""
        self.up_since = 0.0
        self.failed_checks = 0
        self.check_at = 0.0
        self.checking = False

    def close(self) -> None:
        self.pool.close()
        self.tunnel_pool.close()


class Backends:
    def __init__(self, runtime: Runtime, tasks: Tasks, rng: random.Random, changed: Callable[[], None]) -> None:
        self.all: list[Backend] = []
        self.up: list[Backend] = []
        """Those that are neither down nor blamed."""
        self.jury: Jury[Backend] = Jury(rng, self._verdict)
        self._tasks = tasks
        self._runtime = runtime
        self._rng = rng
        self._changed = changed
        self._turn = 0
        self._health = http.Health()
        self._http2 = False
        self._tls: BackendContexts | None = None

    def configure(self, settings: http.Backend, tls: BackendContexts | None) -> None:
        """Backends that stay keep their connections and their health."""
        self._health = settings.health
        self._tls = tls or self._tls  # the pools of backends that have left may still ask for it
        if settings.is_http2 != self._http2:
            self._http2 = settings.is_http2
            for backend in self.all:
                backend.close()
                backend.pool, backend.tunnel_pool = self._pools(backend.url)
        known = {backend.url: backend for backend in self.all}
        self.all = [known.pop(url) if url in known else Backend(url, *self._pools(url)) for url in settings.urls]
        for backend in known.values():
            backend.close()
            self.jury.drop(backend)
        self._list_those_up()

    def _pools(self, url: str) -> tuple[Pool, Pool]:
        """For requests, and for tunnels."""
        address, secure, _ = http.BackendUrl.parse(url)

        def dialer(http2: bool) -> Dialer:
            tls = partial(self._tls_context, http2) if secure else None
            return Dialer(address, tls, address.host, self._tasks, self._runtime.clock)

        http1 = Http1Pool(dialer(http2=False), self._runtime, self._tasks)
        return Http2Pool(dialer(http2=True), self._runtime, self._tasks) if self._http2 else http1, http1

    def _tls_context(self, http2: bool) -> ssl.SSLContext:
        assert self._tls is not None
        return (self._tls.http2 if http2 else None) or self._tls.http1

    @property
    def health(self) -> float:
        return sum(backend.weight for backend in self.up) / (len(self.all) or 1)

    def untried(self, tried: Collection[object], last_resort: bool) -> list[Backend]:
        found = [backend for backend in self.up if backend not in tried]
        if last_resort and not found:
            return [backend for backend in self.all if not backend.hopeless and backend not in tried]
        return found

    def choose(self, tried: Collection[object], last_resort: bool, lasts: bool = False) -> Backend | None:
        """The one with the fewest outstanding or, for a request that `lasts`, lasting; taking turns among equals."""
        candidates = self.untried(tried, last_resort) if tried or not self.up else self.up
        if len(candidates) < 2:
            return candidates[0] if candidates else None
        self._turn = turn = (self._turn + 1) % len(candidates)
        best = None
        for backend in candidates[turn:] + candidates[:turn]:
            sits_out = backend.weight < 1 and self._rng.random() > backend.weight
            if not sits_out and (
                best is None or (backend.lasting < best.lasting if lasts else backend.outstanding < best.outstanding)
            ):
                best = backend
        return best or candidates[turn]

    def choose_for_trial(self, now: float) -> tuple[Backend | None, Trial[Backend] | None]:
        """Both are None unless a trial is due and can be held."""
        if (trial := self.jury.next_trial(now * 1000)) is None or not trial.suspect.up:
            return None, None
        backend = trial.suspect if trial.at_suspect else self.choose((trial.suspect,), last_resort=False)
        return backend, trial if backend else None

    def _verdict(self, backend: Backend) -> None:
        if backend in self.jury.blamed:
            backend.cause = BLAME
            log.warning("backend %s is out: %s", backend.url, BLAME)
            self._list_those_up()
        elif backend.up and backend in self.all:
            self._bring_back(backend, self._runtime.clock())

    def answered(self, backend: Backend, status: int, now: float) -> None:
        if status in FAILING_STATUSES:
            backend.streak += 1
        elif status < 500:
            backend.streak = 0
            if not backend.up and not backend.hopeless:
                self._bring_back(backend, now)

    def failed(self, backend: Backend, fault: Fault, now: float) -> None:
        """A hang-up may be one path's fault, which only a check can tell. A failed connection is not."""
        backend.streak += 1
        if fault in NOT_CONNECTED and backend.streak >= self._health.failures:
            self._take_out(backend, backend.pool.dialer.last_error, now)
        if fault is Fault.CONNECT_TIMEOUT and not backend.up:
            backend.hopeless = True

    def sweep(self, now: float) -> None:
        self.jury.sweep(now * 1000)
        for backend in self.all:
            backend.pool.sweep(now)
            if backend.tunnel_pool is not backend.pool:
                backend.tunnel_pool.sweep(now)
            if backend.up and backend.weight < 1:
                backend.weight = self._ramp(now - backend.up_since)
            in_doubt = not backend.up or backend.streak >= self._health.failures
            if (self._health.is_active or in_doubt) and not backend.checking and now >= backend.check_at:
                backend.checking = True
                backend.check_at = now + self._health.interval_s
                self._tasks.spawn(self._check(backend))

    async def _check(self, backend: Backend) -> None:
        """An active check or, without those, one of a backend that is out or may be. No user's request is risked."""
        health = self._health
        if health.is_active:
            cause = await check.active_check(backend.pool, health)
        elif isinstance(result := await check.trial(backend.pool, health), Fault):
            cause = result.details
        else:
            refused = result in FAILING_STATUSES and backend.failed_checks < MAX_REFUSED_TRIALS
            cause = f"it answers {result}" if refused else None
        backend.checking = False
        now = self._runtime.clock()
        backend.failed_checks = 0 if cause is None else backend.failed_checks + 1
        if cause is None and not backend.up:
            self._bring_back(backend, now)
        elif cause is None:
            backend.streak = 0  # so it was those requests that were at fault
        elif health.is_active and backend.failed_checks >= health.failures:
            self._take_out(backend, cause, now)
            backend.hopeless = True
        elif backend.streak >= health.failures:
            self._take_out(backend, cause, now)

    def _ramp(self, up_for_s: float) -> float:
        return 1.0 if up_for_s >= self._health.ramp_s else max(RAMP_START, up_for_s / self._health.ramp_s)

    def _take_out(self, backend: Backend, cause: str, now: float) -> None:
        if backend.up:
            log.warning("backend %s is out: %s", backend.url, cause)
            backend.up, backend.cause = False, cause
            backend.check_at = now + self._health.interval_s
            self._list_those_up()

    def _bring_back(self, backend: Backend, now: float) -> None:
        log.info("backend %s is back", backend.url)
        backend.up, backend.hopeless = True, False
        backend.streak = backend.failed_checks = 0
        backend.up_since = now
        backend.weight = self._ramp(0)
        self._list_those_up()

    def _list_those_up(self) -> None:
        self.up = [backend for backend in self.all if backend.up and backend not in self.jury.blamed]
        self._changed()
