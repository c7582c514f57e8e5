"""The site's own backends: which one runs a request, which are out, and how they come back."""

import logging
import math
import random
import ssl
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from coordinator.routing.outliers import OutlierDetector, PairedProbe
from node.config import http
from node.dataplane.builtin.faults import NOT_CONNECTED, Fault
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.upstream import check
from node.dataplane.builtin.upstream.dialer import BackendContexts, Dialer
from node.dataplane.builtin.upstream.pool import Http1Pool, Http2Pool, Pool
from node.dataplane.contract import FAILING_STATUSES
from node.dataplane.resolver import ResolvedName, hosts_of, keep_order
from node.process.event_loop import Tasks

log = logging.getLogger("nearload")

EJECTION_CAUSE = "it fails requests that the other backends serve"
RAMP_START_WEIGHT = 0.1
MAX_FAILING_STATUS_PROBES = 10  # "/" may be the one path that always fails


class Backend:
    def __init__(self, url: str, ips: list[str], pool: Pool, http1_pool: Pool) -> None:
        self.url = url
        """As it is written. If its name stands for several backends, with `ip` after it in brackets."""
        self.ip = ""
        """Empty until its name has resolved."""
        self.ips = ips
        """What its pools dial: `ip`, and perhaps an address of the other family."""
        self.pool = pool
        self.http1_pool = http1_pool
        """An upgrade or a login needs a connection of HTTP/1.1, whatever the other requests use."""
        self.outstanding = 0
        self.long_lived = 0
        """The open tunnels and the requests that wait. They are no load, but should be spread too."""
        self.up = True
        self.cause = ""
        self.weight = 1.0
        self.unusable = False
        """It is out, and not worth a request even when there is nowhere else to go."""
        self.consecutive_failures = 0
        """Requests in a row that it has failed as a backend that is down would."""
        self.served_at = -math.inf
        """When it last began a good answer to a real request."""
        self.up_since = 0.0
        self.failed_checks = 0
        self.check_timed_out = False
        """Its latest check failed only by timing out."""
        self.check_at = self.checked_at = 0.0
        self.checking = False

    def close(self) -> None:
        self.pool.close()
        self.http1_pool.close()


class _ConfiguredUrl(NamedTuple):
    """One of `backend.urls`, and the backends behind it."""

    text: str
    url: http.BackendUrl
    name: ResolvedName
    backends: list[Backend]


class Backends:
    def __init__(self, runtime: Runtime, tasks: Tasks, rng: random.Random, changed: Callable[[], None]) -> None:
        self.all: list[Backend] = []
        self.up: list[Backend] = []
        """Those that are neither down nor blamed."""
        self.outliers: OutlierDetector[Backend] = OutlierDetector(rng, self._ejection_changed)
        self._tasks = tasks
        self._runtime = runtime
        self._rng = rng
        self._changed = changed
        self._rotation = 0
        self._sources: dict[str, _ConfiguredUrl] = {}
        self._settings = http.NO_BACKEND
        self._health = http.Health()
        self._http2 = False
        self._tls: BackendContexts | None = None

    def configure(self, settings: http.BackendConfig, tls: BackendContexts | None) -> None:
        """Backends that stay keep their connections and their health."""
        self._settings, self._health = settings, settings.health
        self._tls = tls or self._tls  # the pools of backends that have left may still ask for it
        protocol_changed, self._http2 = settings.is_http2 != self._http2, settings.is_http2
        known, self._sources = self._sources, {}
        for url in settings.urls:
            self._sources[url] = source = known.pop(url, None) or self._source(url)
            for backend in source.backends:
                if protocol_changed:
                    backend.close()
                    backend.pool, backend.http1_pool = self._pools(source, backend.ips)
                for pool in (backend.pool, backend.http1_pool):
                    pool.dialer.server_name = settings.tls_name or source.url.address.host
        for source in known.values():
            source.name.changed = lambda: None
            self._remove(source.backends)
        self._list_all()

    def _source(self, text: str) -> _ConfiguredUrl:
        url = http.BackendUrl.parse(text)
        source = _ConfiguredUrl(text, url, ResolvedName(url.address, self._tasks, self._runtime.clock, url.path), [])
        source.name.changed = partial(self._follow, source)
        self._regroup(source)
        return source

    def _follow(self, source: _ConfiguredUrl) -> None:
        self._regroup(source)
        self._list_all()

    def _regroup(self, source: _ConfiguredUrl) -> None:
        """A backend whose address has gone takes over a new one, with the requests that wait for its pool."""
        hosts = {"".join(ips[:1]): ips for ips in hosts_of(source.name)}
        staying = {backend.ip: backend for backend in source.backends if backend.ip in hosts}
        vacant = [backend for backend in source.backends if backend.ip not in hosts]
        source.backends.clear()
        for ip, ips in hosts.items():
            backend = staying.get(ip) or (vacant.pop() if vacant else self._backend(source))
            if backend.ip != ip:
                backend.ip, backend.check_at, backend.consecutive_failures, backend.failed_checks = ip, 0.0, 0, 0
                backend.ips.clear()
                self.outliers.drop(backend)
            keep_order(backend.ips, ips)
            backend.url = f"{source.text} ({ip})" if len(hosts) > 1 else source.text
            source.backends.append(backend)
        self._remove(vacant)

    def _backend(self, source: _ConfiguredUrl) -> Backend:
        ips: list[str] = []
        return Backend(source.text, ips, *self._pools(source, ips))

    def _remove(self, backends: list[Backend]) -> None:
        self.all = [backend for backend in self.all if backend not in backends]
        for backend in backends:
            backend.close()
            self.outliers.drop(backend)

    def _list_all(self) -> None:
        self.all = [backend for source in self._sources.values() for backend in source.backends]
        self._list_up()

    def _pools(self, source: _ConfiguredUrl, ips: list[str]) -> tuple[Pool, Pool]:
        """For requests, and for tunnels."""
        address = source.url.address

        def dialer(http2: bool) -> Dialer:
            tls = partial(self._tls_context, http2) if source.url.tls else None
            server_name = self._settings.tls_name or address.host
            return Dialer(address, tls, server_name, self._tasks, self._runtime.clock, (source.name, ips))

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
            return [backend for backend in self.all if not backend.unusable and backend not in tried]
        return found

    def choose(self, tried: Collection[object], last_resort: bool, long_lived: bool = False) -> Backend | None:
        """The one with the fewest outstanding or, for a request that `long_lived`, lasting; taking turns among equals."""
        candidates = self.untried(tried, last_resort) if tried or not self.up else self.up
        if len(candidates) < 2:
            return candidates[0] if candidates else None
        self._rotation = start = (self._rotation + 1) % len(candidates)
        best = None
        for backend in candidates[start:] + candidates[:start]:
            skipped = backend.weight < 1 and self._rng.random() > backend.weight
            if not skipped and (
                best is None
                or (backend.long_lived < best.long_lived if long_lived else backend.outstanding < best.outstanding)
            ):
                best = backend
        return best or candidates[start]

    def choose_for_probe(self, now: float) -> tuple[Backend | None, PairedProbe[Backend] | None]:
        """Both are None unless a trial is due and can be held."""
        if (probe := self.outliers.next_probe(now * 1000)) is None or not probe.suspect.up:
            return None, None
        backend = probe.suspect if probe.at_suspect else self.choose((probe.suspect,), last_resort=False)
        return backend, probe if backend else None

    def _ejection_changed(self, backend: Backend) -> None:
        if backend in self.outliers.ejected:
            backend.cause = EJECTION_CAUSE
            log.warning("backend %s is out: %s", backend.url, EJECTION_CAUSE)
            self._list_up()
        elif backend.up and backend in self.all:
            self._mark_up(backend, self._runtime.clock())

    def record_status(self, backend: Backend, status: int, now: float) -> None:
        if status in FAILING_STATUSES:
            backend.consecutive_failures += 1
        elif status < 500:
            backend.consecutive_failures = 0
            if not backend.up and not backend.unusable:
                self._mark_up(backend, now)

    def record_fault(self, backend: Backend, fault: Fault, now: float) -> None:
        """A hang-up may be one path's fault, which only a check can tell. A failed connection is not."""
        backend.consecutive_failures += 1
        if fault in NOT_CONNECTED and backend.consecutive_failures >= self._health.failures:
            self._mark_down(backend, backend.pool.dialer.last_error, now)
        if fault is Fault.CONNECT_TIMEOUT and not backend.up:
            backend.unusable = True

    def sweep(self, now: float) -> None:
        self.outliers.sweep(now * 1000)
        for source in self._sources.values():
            source.name.refresh(now)
        for backend in self.all:
            if not backend.up and backend.check_timed_out and backend.served_at > backend.checked_at:
                self._mark_up(backend, now)
            backend.pool.sweep(now)
            if backend.http1_pool is not backend.pool:
                backend.http1_pool.sweep(now)
            if backend.up and backend.weight < 1:
                backend.weight = self._ramp(now - backend.up_since)
            suspect = not backend.up or backend.consecutive_failures >= self._health.failures
            if (self._health.is_active or suspect) and not backend.checking and now >= backend.check_at:
                backend.checking = True
                backend.check_at = now + self._health.interval_s
                self._tasks.spawn(self._check(backend))

    async def _check(self, backend: Backend) -> None:
        """An active check or, without those, one of a backend that is out or may be. No user's request is risked."""
        health = self._health
        if health.is_active:
            failure = await check.active_check(backend.pool, health)
        else:
            failure = await check.probe(backend.pool, health, backend.failed_checks < MAX_FAILING_STATUS_PROBES)
        now = self._runtime.clock()
        serves, backend.checked_at, backend.checking = backend.served_at > backend.checked_at, now, False
        if failure is not None and failure.fault is Fault.NO_FILES:
            return
        backend.check_timed_out = failure is not None and failure.timed_out
        if failure is None or (failure.timed_out and serves):  # the check was only waiting in its queue
            backend.failed_checks = backend.consecutive_failures = (
                0  # so if requests failed, it was they that were at fault
            )
            if not backend.up:
                self._mark_up(backend, now)
            return
        backend.failed_checks += 1
        if health.is_active and backend.failed_checks >= health.failures:
            self._mark_down(backend, failure.cause, now)
            backend.unusable = True
        elif backend.consecutive_failures >= health.failures:
            self._mark_down(backend, failure.cause, now)

    def _ramp(self, up_for_s: float) -> float:
        return 1.0 if up_for_s >= self._health.ramp_s else max(RAMP_START_WEIGHT, up_for_s / self._health.ramp_s)

    def _mark_down(self, backend: Backend, cause: str, now: float) -> None:
        if backend.up:
            log.warning("backend %s is out: %s", backend.url, cause)
            backend.up, backend.cause, backend.checked_at = False, cause, now
            backend.check_at = now + self._health.interval_s
            self._list_up()

    def _mark_up(self, backend: Backend, now: float) -> None:
        log.info("backend %s is back", backend.url)
        backend.up, backend.unusable, backend.check_timed_out = True, False, False
        backend.consecutive_failures = backend.failed_checks = 0
        backend.up_since = now
        backend.weight = self._ramp(0)
        self._list_up()

    def _list_up(self) -> None:
        self.up = [backend for backend in self.all if backend.up and backend not in self.outliers.ejected]
        self._changed()
