"""One of a site's HAProxy instances: read it, and bring it into line, through reloads and restarts."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Iterable

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.http import BackendUrl
from node.dataplane.contract import Steering
from node.dataplane.haproxy import keys, layout
from node.dataplane.haproxy.layout import Acl
from node.dataplane.haproxy.peers import PeerServers, lift_limits, limit_server, move_server
from node.dataplane.haproxy.render import fingerprint
from node.dataplane.haproxy.resolver import Resolver
from node.dataplane.haproxy.runtime import Refused, Runtime
from node.dataplane.haproxy.samples import Sample, parse_sample
from node.dataplane.haproxy.stats import Reading
from node.dataplane.haproxy.totals import Totals
from node.dataplane.haproxy.weights import divide, weights_for
from node.errors import UserError
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

ANSWER_TIMEOUT_S = 2.0
GRACE_S = 0.5  # the last reading stands for this long after contact is lost, which covers a reload
SAMPLES_PER_S = 200
REINSTALL_S = 10.0


class _Process:
    """A connection to one HAProxy process, and what has been set in it."""

    def __init__(self, runtime: Runtime, printed: str | None, fresh: bool) -> None:
        self.runtime = runtime
        self.printed = printed
        """The fingerprint of its configuration."""
        self.fresh = fresh
        """All that it has counted happened while the daemon watched."""
        self.last: Reading | None = None
        self.certificates: object = None
        self.install_at = 0.0


class Instance:
    def __init__(
        self,
        config: Config,
        settings: InstanceSettings,
        credentials: Credentials | None,
        totals: Totals,
        resolver: Resolver,
    ) -> None:
        self.socket = settings.socket
        self.read_at = -math.inf
        self.counted_since = 0.0
        """Its counts are whole from then on. Around a reload, the old process serves requests that nobody sees."""
        self.offered = 0
        """Requests that have come for its backends."""
        self._settings, self._credentials, self._totals, self._resolver = settings, credentials, totals, resolver
        self._peers = PeerServers(config, resolver)
        self._process: _Process | None = None
        self._reading: Reading | None = None
        self._lost_at: float | None = None
        self._pid: str | None = None
        self._failures: Counter[str] = Counter()
        self._troubles: dict[str, str] = {}
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._config = config
        self._fingerprint = fingerprint(config, self._settings)
        allowed, denied = layout.senders(config.trust)
        self._trust = {
            Acl.DENIED: set(map(layout.sender_key, denied)),
            Acl.ALLOWED: {layout.ANY_SENDER} if allowed is None else set(map(layout.sender_key, allowed)),
            Acl.TRUST_AS_PRINTED: set(),
        }
        self._urls = {layout.backend_server(n): BackendUrl.parse(url) for n, url in enumerate(config.backend.urls)}

    @property
    def reading(self) -> Reading | None:
        """None while it does not answer."""
        lost = self._lost_at is not None and time.monotonic() - self._lost_at > GRACE_S
        return None if lost else self._reading

    def failing(self) -> set[str]:
        reading = self.reading
        return self._peers.failing(reading, time.monotonic()) if reading else set()

    def warnings(self) -> list[str]:
        return list(self._troubles.values())

    async def poll(self, steering: Steering | None, admit: int) -> None:
        """Take a reading, then steer. `admit` is this instance's part of the site's limit, or 0 for none."""
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                process, reading = await self._read()
                self._note("contact", None)
                await self._steer(process, reading, steering, admit)
        except (OSError, Refused) as error:
            self.close()
            self._lost_at = self._lost_at or time.monotonic()
            if self.reading is None:
                cause = getattr(error, "strerror", None) or str(error) or "it does not answer"
                self._note("contact", f"is awaited: {cause}")

    async def release(self) -> None:
        """The weights stay. Limits that nobody goes on adjusting are lifted, and nobody reads samples any more."""
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                process, reading = await self._read()
                await _sample(process.runtime, 0)
                await lift_limits(process.runtime, reading)
                if not self._config.backend.concurrency:
                    await _limit(process.runtime, reading, dict.fromkeys(reading.backends, 0))
        except (OSError, Refused) as error:
            log.debug("HAProxy at %s is left as it is: %r", self.socket, error)
        finally:
            self.close()

    def close(self) -> None:
        if self._process:
            self._process.runtime.close()
        self._process = None

    async def _read(self) -> tuple[_Process, Reading]:
        if self._process:
            try:
                return self._process, await self._read_from(self._process)
            except ConnectionError:
                self.close()
        self._process = await self._connect()
        return self._process, await self._read_from(self._process)

    async def _connect(self) -> _Process:
        runtime = await Runtime.connect(self.socket)
        try:
            level, text = await runtime.ask("show cli level", "show info")
            if level != "admin":
                raise Refused("the socket is not at level admin")
            if await runtime.variable(layout.SITE_VARIABLE) != layout.identity(self._config):
                raise Refused("it does not run this site's configuration, which `nearload haproxy-config` prints")
            info = dict(line.partition(": ")[::2] for line in text.splitlines())
            pid = info.get("Pid")
            fresh = self._pid not in (None, pid) and info.get("Uptime_sec") in ("0", "1") and self.reading is not None
            process = _Process(runtime, await runtime.variable(layout.CONFIG_VARIABLE), fresh)
        except BaseException:
            runtime.close()
            raise
        if pid != self._pid:
            log.info("steering HAProxy %s, process %s, at %s", info.get("Version"), pid, self.socket)
        self._pid = pid
        return process

    async def _read_from(self, process: _Process) -> Reading:
        info, statistics, table = await process.runtime.ask(
            "show info", "show stat", f"show table {layout.PINNED_TABLE}"
        )
        if "\nStopping: 1" in info:
            raise ConnectionError("it is stopping")
        reading = Reading(statistics, table)
        samples = [sample for sample in map(parse_sample, process.runtime.events()) if sample]
        growth = reading.since(process.last or (None if process.fresh else reading))
        self._totals.add(growth, samples)
        self._count_failures(samples)
        self.offered += growth["offered",]
        self.read_at, self._lost_at = time.monotonic(), None
        if process.last is None:
            self.counted_since = self.read_at
        self._reading = process.last = reading
        return reading

    def _count_failures(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            if sample.backend == layout.LOCAL and sample.backend_failed:
                self._failures[sample.server] += 1
            elif sample.backend == layout.LOCAL and sample.ending == "--":
                self._failures[sample.server] = 0

    async def _steer(self, process: _Process, reading: Reading, steering: Steering | None, admit: int) -> None:
        stale = "runs an outdated configuration: print it again with `nearload haproxy-config`, and reload HAProxy"
        self._note("config", None if process.printed == self._fingerprint else stale)
        await self._renew_certificates(process)
        try:
            for acl, patterns in self._trust.items():
                await process.runtime.fill(acl, patterns)
            await _sample(process.runtime, _sampled_share(reading.rate))
            await self._tend_backends(process, reading)
            if steering:
                usable = [name for name, row in reading.backends.items() if row.up]
                await _limit(process.runtime, reading, divide(admit, usable))
                weights = weights_for(steering.plan)
                await self._peers.follow(process.runtime, reading, weights, steering.relays, time.monotonic())
                await process.runtime.fill(Acl.AWAY, layout.share_patterns(weights.away))
                await process.runtime.fill(Acl.RELAYING, {layout.ON} if weights.away else set())
        except Refused as error:
            self._note("command", f"refuses a command: {error}")
        else:
            self._note("command", None)

    async def _renew_certificates(self, process: _Process) -> None:
        """Credentials makes a new context for each set of files that it has found valid."""
        current = self._credentials.client_context if self._credentials else None
        if not self._config.tls or process.certificates is current or time.monotonic() < process.install_at:
            return
        try:
            complete = await keys.renew(process.runtime, self._config.tls)
        except (Refused, UserError) as error:
            process.install_at = time.monotonic() + REINSTALL_S
            self._note("certificates", f"needs a reload to take the renewed certificate: {error}")
        else:
            process.certificates = current
            self._note("certificates", None if complete else f"needs a reload: {self._config.tls.ca} has changed")

    async def _tend_backends(self, process: _Process, reading: Reading) -> None:
        if not reading.health and reading.local.number("qcur"):
            # Setting its limit makes the detour take the requests that still wait for backends that are gone.
            limit = self._config.limits.connections
            await process.runtime.order(f"set maxconn server {layout.LOCAL}/{layout.DETOUR_SERVER} {limit}")
        for name, row in reading.backends.items():
            # HAProxy's own watch on answers would count a 500, which is the request's fault, against the backend.
            if not row.up:
                del self._failures[name]
            elif self._failures[name] >= self._config.backend.health.failures:
                await process.runtime.order(f"set server {layout.LOCAL}/{name} health down")
            # In another configuration, a server of this name may be another backend.
            if process.printed == self._fingerprint and name in self._urls:
                address = self._resolver.address(self._urls[name].address, row["addr"], row.up)
                for backend in (layout.TUNNELS, layout.LOCAL):
                    await move_server(process.runtime, f"{backend}/{name}", row, address)

    def _note(self, topic: str, trouble: str | None) -> None:
        if trouble is None:
            self._troubles.pop(topic, None)
            return
        text = f"HAProxy at {self.socket} {trouble}"
        if self._troubles.get(topic) != text:
            log.warning("%s", text)
        self._troubles[topic] = text


def _sampled_share(rate: int) -> int:
    """Every request up to SAMPLES_PER_S, and then in halves, so that it seldom changes."""
    return max(1, layout.WHOLE >> (max(0, rate - 1) // SAMPLES_PER_S).bit_length())


async def _sample(runtime: Runtime, share: int) -> None:
    for acl in (Acl.SAMPLED_USERS, Acl.SAMPLED_RELAY, Acl.SAMPLED_HOME):
        await runtime.fill(acl, layout.share_patterns(share))


async def _limit(runtime: Runtime, reading: Reading, limits: dict[str, int]) -> None:
    for name, limit in limits.items():
        await limit_server(runtime, f"{layout.LOCAL}/{name}", reading.backends[name], limit)
