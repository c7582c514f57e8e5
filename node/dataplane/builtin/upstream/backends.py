"""The backends of one service at this site: which one gets a request, and which are healthy.

`proxy/attempt.py` asks `Backends.choose` for a backend (least outstanding requests), and reports how each request went.
A backend is "out" of the rotation for either of two independent reasons:

- It is *down*: `backend.health.failures` connections or active health checks in a row have failed. A run of failed
  requests only triggers a check, because one bad path can fail at every backend. A good check marks it up again.
- It is *ejected*: outlier detection (`coordinator/routing/outliers.py`) found that it fails requests which the other
  backends serve. It then gets only the occasional request with which the detector tests it.

A backend that returns gets a slow start: its weight rises to 1 over `backend.health.ramp_s`. When no backend or peer is
left, a request may go to a backend that is out as a *last resort*, much as in Envoy's panic mode.
"""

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
RAMP_START_WEIGHT = 0.1  # of a backend that has just returned; a full share is 1
# After this many failed checks, a `HEAD /` probe passes with any status, since "/" may be the one path that fails.
MAX_FAILING_STATUS_PROBES = 10


class Backend:
    """One address behind an entry of `backend.urls`, with its connection pools and its health."""

    def __init__(self, url: str, ips: list[str], pool: Pool, http1_pool: Pool) -> None:
        self.url = url
        """The configured URL, for logs and metrics. If its name has several addresses, `ip` follows in brackets."""
        self.ip = ""
        """The address that identifies this backend. Empty until the name has resolved."""
        self.ips = ips
        """The addresses that the pools dial: `ip`, and perhaps a fallback in the other address family."""
        self.pool = pool
        self.http1_pool = http1_pool
        """For upgrades and connection-based authentication, which need HTTP/1.1. Is `pool` unless that is HTTP/2."""
        self.outstanding = 0
        """The requests that count as load on this backend now."""
        self.long_lived = 0
        """Open upgrades, and requests on `waits` routes. They keep no worker busy, but should be spread evenly too."""
        self.up = True
        """False while the backend is down. An ejected backend may still be up."""
        self.cause = ""
        """Why the backend was last taken out, for warnings."""
        self.weight = 1.0
        self.unusable = False
        """Down and not even a last resort, because its active checks fail or connections to it time out."""
        self.consecutive_failures = 0
        """Requests in a row that got no response, or a 502, 503 or 504."""
        self.served_at = -math.inf
        """When the backend last began a response below 500 to a real request."""
        self.up_since = 0.0
        self.failed_checks = 0
        self.check_timed_out = False
        """The latest check failed by timing out, which may only mean that the backend is busy."""
        self.next_check_at = 0.0
        self.checked_at = 0.0
        self.checking = False

    def close(self) -> None:
        self.pool.close()
        self.http1_pool.close()


class _ConfiguredUrl(NamedTuple):
    """One entry of `backend.urls`, and a backend for each host to which its name resolves."""

    text: str
    url: http.BackendUrl
    name: ResolvedName
    backends: list[Backend]


class Backends:
    """All the backends of one service. Calls `changed` whenever the list `up` may have changed."""

    def __init__(self, runtime: Runtime, tasks: Tasks, rng: random.Random, changed: Callable[[], None]) -> None:
        self.all: list[Backend] = []
        self.up: list[Backend] = []
        """The backends that are neither down nor ejected."""
        self.outliers: OutlierDetector[Backend] = OutlierDetector(rng, self._ejection_changed)
        self._tasks = tasks
        self._runtime = runtime
        self._rng = rng
        self._changed = changed
        self._rotation = 0
        self._sources: dict[str, _ConfiguredUrl] = {}
        self._settings = http.NO_BACKEND
        self._tls: BackendContexts | None = None

    def configure(self, settings: http.BackendConfig, tls: BackendContexts | None) -> None:
        """Apply new settings. Backends that remain in them keep their connections and their health."""
        protocol_changed = settings.is_http2 != self._settings.is_http2
        self._settings = settings
        self._tls = tls or self._tls  # the pools of backends that were removed may still need a context
        known, self._sources = self._sources, {}
        for url in settings.urls:
            self._sources[url] = source = known.pop(url, None) or self._add_url(url)
            for backend in source.backends:
                if protocol_changed:
                    backend.close()
                    backend.pool, backend.http1_pool = self._new_pools(source, backend.ips)
                for pool in (backend.pool, backend.http1_pool):
                    pool.dialer.server_name = settings.tls_name or source.url.address.host
        for source in known.values():
            source.name.changed = lambda: None
            self._remove(source.backends)
        self._list_all()

    def _add_url(self, text: str) -> _ConfiguredUrl:
        url = http.BackendUrl.parse(text)
        source = _ConfiguredUrl(text, url, ResolvedName(url.address, self._tasks, self._runtime.clock, url.path), [])
        source.name.changed = partial(self._addresses_changed, source)
        self._regroup(source)
        return source

    def _addresses_changed(self, source: _ConfiguredUrl) -> None:
        self._regroup(source)
        self._list_all()

    def _regroup(self, source: _ConfiguredUrl) -> None:
        """Give the URL one backend for each host that its name now resolves to.

        A backend whose address has gone is reused for a new address, so that requests waiting on its pool are not lost.
        """
        hosts = {ips[0] if ips else "": ips for ips in hosts_of(source.name)}
        staying = {backend.ip: backend for backend in source.backends if backend.ip in hosts}
        vacant = [backend for backend in source.backends if backend.ip not in hosts]
        source.backends.clear()
        for ip, ips in hosts.items():
            backend = staying.get(ip) or (vacant.pop() if vacant else self._new_backend(source))
            if backend.ip != ip:
                backend.ip = ip
                backend.next_check_at = 0.0
                backend.consecutive_failures = backend.failed_checks = 0
                backend.ips.clear()
                self.outliers.drop(backend)
            keep_order(backend.ips, ips)
            backend.url = f"{source.text} ({ip})" if len(hosts) > 1 else source.text
            source.backends.append(backend)
        self._remove(vacant)

    def _new_backend(self, source: _ConfiguredUrl) -> Backend:
        ips: list[str] = []
        return Backend(source.text, ips, *self._new_pools(source, ips))

    def _remove(self, backends: list[Backend]) -> None:
        self.all = [backend for backend in self.all if backend not in backends]
        for backend in backends:
            backend.close()
            self.outliers.drop(backend)

    def _list_all(self) -> None:
        self.all = [backend for source in self._sources.values() for backend in source.backends]
        self._list_up()

    def _new_pools(self, source: _ConfiguredUrl, ips: list[str]) -> tuple[Pool, Pool]:
        """Return a backend's `pool` and `http1_pool`."""
        address = source.url.address

        def dialer(http2: bool) -> Dialer:
            tls = partial(self._tls_context, http2) if source.url.tls else None
            server_name = self._settings.tls_name or address.host
            return Dialer(address, tls, server_name, self._tasks, self._runtime.clock, (source.name, ips))

        http1 = Http1Pool(dialer(http2=False), self._runtime, self._tasks)
        pool = Http2Pool(dialer(http2=True), self._runtime, self._tasks) if self._settings.is_http2 else http1
        return pool, http1

    def _tls_context(self, http2: bool) -> ssl.SSLContext:
        assert self._tls is not None
        return (self._tls.http2 if http2 else None) or self._tls.http1

    @property
    def health(self) -> float:
        """The usable share of the backends, from 0 to 1. One in slow start counts by its weight."""
        return sum(backend.weight for backend in self.up) / (len(self.all) or 1)

    def untried(self, tried: Collection[object], last_resort: bool) -> list[Backend]:
        """The backends that are up and not in `tried`. If there are none, `last_resort` admits those that are out."""
        found = [backend for backend in self.up if backend not in tried]
        if last_resort and not found:
            return [backend for backend in self.all if not backend.unusable and backend not in tried]
        return found

    def choose(self, tried: Collection[object], last_resort: bool, long_lived: bool = False) -> Backend | None:
        """Pick the backend with the fewest outstanding requests, round robin among equals.

        A `long_lived` request goes to the backend with the fewest of its own kind. A backend in slow start takes part
        with a probability equal to its weight.
        """
        candidates = self.untried(tried, last_resort) if tried or not self.up else self.up
        if len(candidates) < 2:
            return candidates[0] if candidates else None
        self._rotation = start = (self._rotation + 1) % len(candidates)
        best = None
        for backend in candidates[start:] + candidates[:start]:
            if backend.weight < 1 and self._rng.random() > backend.weight:
                continue
            if best is None or (
                backend.long_lived < best.long_lived if long_lived else backend.outstanding < best.outstanding
            ):
                best = backend
        return best or candidates[start]

    def choose_for_probe(self, now: float) -> tuple[Backend | None, PairedProbe[Backend] | None]:
        """The backend that outlier detection wants the next request sent to, and the paired probe to report it under.

        Both are None if no probe is due, or if no backend can take it.
        """
        if (probe := self.outliers.next_probe(now * 1000)) is None or not probe.suspect.up:
            return None, None
        backend = probe.suspect if probe.at_suspect else self.choose((probe.suspect,), last_resort=False)
        return backend, probe if backend else None

    def _ejection_changed(self, backend: Backend) -> None:
        """Called by the outlier detector when it ejects or readmits a backend."""
        if backend in self.outliers.ejected:
            backend.cause = EJECTION_CAUSE
            log.warning("backend %s is out: %s", backend.url, EJECTION_CAUSE)
            self._list_up()
        elif backend.up and backend in self.all:
            self._mark_up(backend, self._runtime.clock())

    def record_status(self, backend: Backend, status: int, now: float) -> None:
        """Note the status of a response to a real request. A good one from a last resort marks that backend up."""
        if status in FAILING_STATUSES:
            backend.consecutive_failures += 1
        elif status < 500:
            backend.consecutive_failures = 0
            if not backend.up and not backend.unusable:
                self._mark_up(backend, now)

    def record_fault(self, backend: Backend, fault: Fault, now: float) -> None:
        """Note a request that got no response.

        Only failures to connect mark the backend down here. A hang-up may be one path's fault, so a check decides.
        """
        backend.consecutive_failures += 1
        if fault in NOT_CONNECTED and backend.consecutive_failures >= self._settings.health.failures:
            self._mark_down(backend, backend.pool.dialer.last_error, now)
        if fault is Fault.CONNECT_TIMEOUT and not backend.up:
            backend.unusable = True

    def sweep(self, now: float) -> None:
        """Do the periodic work: refresh DNS, close idle connections, advance slow starts and begin due checks."""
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
                backend.weight = self._ramp_weight(now - backend.up_since)
            suspect = not backend.up or backend.consecutive_failures >= self._settings.health.failures
            if (self._settings.health.is_active or suspect) and not backend.checking and now >= backend.next_check_at:
                backend.checking = True
                backend.next_check_at = now + self._settings.health.interval_s
                self._tasks.spawn(self._check(backend))

    async def _check(self, backend: Backend) -> None:
        """Run the configured active check or, without one, a `HEAD /` probe, and mark the backend up or down."""
        health = self._settings.health
        if health.is_active:
            failure = await check.active_check(backend.pool, health)
        else:
            failure = await check.probe(backend.pool, health, backend.failed_checks < MAX_FAILING_STATUS_PROBES)
        now = self._runtime.clock()
        served_since_last_check = backend.served_at > backend.checked_at
        backend.checked_at = now
        backend.checking = False
        if failure is not None and failure.fault is Fault.NO_FILES:
            return  # this process ran out of file descriptors, which says nothing about the backend
        backend.check_timed_out = failure is not None and failure.timed_out
        # A check that times out while real requests are served was only waiting in the backend's queue.
        if failure is None or (failure.timed_out and served_since_last_check):
            backend.failed_checks = backend.consecutive_failures = 0  # any failed requests were themselves at fault
            if not backend.up:
                self._mark_up(backend, now)
            return
        backend.failed_checks += 1
        if health.is_active and backend.failed_checks >= health.failures:
            self._mark_down(backend, failure.cause, now)
            backend.unusable = True
        elif backend.consecutive_failures >= health.failures:
            self._mark_down(backend, failure.cause, now)

    def _ramp_weight(self, up_for_s: float) -> float:
        ramp_s = self._settings.health.ramp_s
        return 1.0 if up_for_s >= ramp_s else max(RAMP_START_WEIGHT, up_for_s / ramp_s)

    def _mark_down(self, backend: Backend, cause: str, now: float) -> None:
        if backend.up:
            log.warning("backend %s is out: %s", backend.url, cause)
            backend.up = False
            backend.cause = cause
            backend.checked_at = now
            backend.next_check_at = now + self._settings.health.interval_s
            self._list_up()

    def _mark_up(self, backend: Backend, now: float) -> None:
        log.info("backend %s is back", backend.url)
        backend.up = True
        backend.unusable = backend.check_timed_out = False
        backend.consecutive_failures = backend.failed_checks = 0
        backend.up_since = now
        backend.weight = self._ramp_weight(0)
        self._list_up()

    def _list_up(self) -> None:
        self.up = [backend for backend in self.all if backend.up and backend not in self.outliers.ejected]
        self._changed()
