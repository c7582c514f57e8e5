"""One of a site's HAProxy instances: read it, and bring it into line, through reloads and restarts."""

import asyncio
import logging
import math
import re
import time
from collections import Counter, defaultdict
from collections.abc import Mapping

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.services import DEFAULT
from node.dataplane.haproxy import certificates, layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.layout import Acl
from node.dataplane.haproxy.peers import PeerServers
from node.dataplane.haproxy.printing import first_release
from node.dataplane.haproxy.render import fingerprint
from node.dataplane.haproxy.runtime import CommandRefused, RuntimeApi
from node.dataplane.haproxy.samples import LoggedRequest, parse_sample
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.stats import InstanceStats
from node.dataplane.haproxy.steered import SteeredService
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

POLL_TIMEOUT_S = 2.0
GRACE_S = 0.5  # the last reading stands for this long after contact is lost, which covers a reload
SAMPLES_PER_S = 200  # for each service
FULLY_SAMPLED_SERVICES = 4  # more that are busy share the samples of so many
REINSTALL_S = 10.0
_PRINT_AGAIN = "print it again with `nearload haproxy-config`, and reload HAProxy"


class _Process:
    """A connection to one HAProxy process, and what has been set in it."""

    def __init__(self, runtime: RuntimeApi, printed: str | None, is_first_release: bool, fresh: bool) -> None:
        self.runtime = runtime
        self.printed, self.is_first_release = printed, is_first_release
        """The fingerprint of its configuration."""
        self.fresh = fresh
        """All that it has counted happened while the daemon watched."""
        self.last: InstanceStats | None = None
        self.halvings: Counter[str] = Counter()
        """Of the share of each service's requests that is logged."""
        self.certificates: object = None
        self.install_at = 0.0


class HAProxyInstance:
    def __init__(
        self,
        config: Config,
        settings: InstanceSettings,
        credentials: Credentials | None,
        services: Mapping[str, HAProxyService],
        resolver: AddressBook,
    ) -> None:
        self.socket = settings.socket
        self.read_at = -math.inf
        self.counted_since = 0.0
        """Its counts are whole from then on. Around a reload, the old process serves requests that nobody sees."""
        self.offered: Counter[str] = Counter()
        """Requests that have come for each service's backends."""
        self.steered: dict[str, SteeredService] = {}
        """The services that both the config and HAProxy have."""
        self._settings, self._credentials, self._resolver = settings, credentials, resolver
        self._process: _Process | None = None
        self._reading: InstanceStats | None = None
        self._lost_at: float | None = None
        self._pid: str | None = None
        self._troubles: dict[str, str] = {}
        self.configure(config, services)

    def configure(self, config: Config, services: Mapping[str, HAProxyService]) -> None:
        self._config, self._services = config, services
        self._fingerprints = fingerprint(config, self._settings), first_release.fingerprint(config, self._settings)
        self._trust: dict[Acl, set[str]] = {Acl.DENIED: set(), Acl.ALLOWED: set(), Acl.TRUST_AS_PRINTED: set()}
        for name, service in services.items():
            allowed, denied = layout.senders(service.config.trust)
            self._trust[Acl.DENIED] |= {layout.sender_key(site, name) for site in denied}
            self._trust[Acl.ALLOWED] |= {layout.sender_key(site, name) for site in allowed or ()}
            if allowed is None:
                self._trust[Acl.ALLOWED].add(layout.any_sender(name))

    @property
    def reading(self) -> InstanceStats | None:
        """None while it does not answer."""
        lost = self._lost_at is not None and time.monotonic() - self._lost_at > GRACE_S
        return None if lost else self._reading

    def warnings(self) -> list[str]:
        return list(self._troubles.values())

    async def poll(self, admit: Mapping[str, int]) -> None:
        """Take a reading, then steer. `admit` is this instance's part of each service's limit, if it has one."""
        try:
            async with asyncio.timeout(POLL_TIMEOUT_S):
                process, reading = await self._read()
                self._note("contact", None)
                await self._steer(process, reading, admit)
        except (OSError, CommandRefused) as error:
            self.close()
            self._lost_at = self._lost_at or time.monotonic()
            if self.reading is None:
                cause = getattr(error, "strerror", None) or str(error) or "it does not answer"
                self._note("contact", f"is awaited: {cause}")

    async def release(self) -> None:
        """The shares and the tariffs stay. Nobody reads samples any more."""
        try:
            async with asyncio.timeout(POLL_TIMEOUT_S):
                process, _ = await self._read()
                for name, steered in self.steered.items():
                    await _sample(process.runtime, name, 0)
                    await steered.release()
        except (OSError, CommandRefused) as error:
            log.debug("HAProxy at %s is left as it is: %r", self.socket, error)
        finally:
            self.close()

    def close(self) -> None:
        if self._process:
            self._process.runtime.close()
        self._process = None

    async def _read(self) -> tuple[_Process, InstanceStats]:
        if self._process:
            try:
                return self._process, await self._read_from(self._process)
            except ConnectionError:
                self.close()
        self._process = await self._connect()
        return self._process, await self._read_from(self._process)

    async def _connect(self) -> _Process:
        runtime = await RuntimeApi.connect(self.socket)
        try:
            level, text = await runtime.ask("show cli level", "show info")
            if level != "admin":
                raise CommandRefused("the socket is not at level admin")
            identities = [layout.identity(self._config, each) for each in (layout.VERSION, layout.FORMAT_OF_0_1)]
            if (identity := await runtime.variable(layout.SITE_VARIABLE)) not in identities:
                raise CommandRefused(
                    "it does not run this site's configuration, which `nearload haproxy-config` prints"
                )
            info = dict(line.partition(": ")[::2] for line in text.splitlines())
            runtime.version = tuple(map(int, re.findall(r"\d+", info.get("Version", ""))[:2]))
            if self._config.tls:
                runtime.ca_file = await certificates.loaded_ca_file(runtime, self._config.tls)
            pid = info.get("Pid")
            fresh = self._pid not in (None, pid) and info.get("Uptime_sec") in ("0", "1") and self.reading is not None
            process = _Process(
                runtime, await runtime.variable(layout.CONFIG_VARIABLE), identity != identities[0], fresh
            )
        except BaseException:
            runtime.close()
            raise
        if pid != self._pid:
            log.info("steering HAProxy %s, process %s, at %s", info.get("Version"), pid, self.socket)
            if process.is_first_release:
                log.warning("HAProxy at %s %s: %s", self.socket, first_release.LACKS, _PRINT_AGAIN)
        self._pid = pid
        return process

    async def _read_from(self, process: _Process) -> InstanceStats:
        runtime = process.runtime
        info, statistics, table = await runtime.ask("show info", "show stat", f"show table {layout.COUNTS}")
        if "\nStopping: 1" in info:
            raise ConnectionError("it is stopping")
        reading = InstanceStats(statistics, table, process.last)
        lines, thinned = runtime.events()
        samples: defaultdict[str, list[LoggedRequest]] = defaultdict(list)
        for sample in filter(None, map(parse_sample, lines)):
            samples[sample.service].append(sample)
        self._match_services(process, reading)
        before = process.last or (None if process.fresh else reading)
        for name, steered in self.steered.items():
            growth = reading.services[name].since(before.services[name] if before else None)
            steered.take(reading.services[name], growth, samples[name], thinned << process.halvings[name])
            self.offered[name] += growth["offered",]
        self.read_at, self._lost_at = time.monotonic(), None
        if process.last is None:
            self.counted_since = self.read_at
        self._reading = process.last = reading
        return reading

    def _match_services(self, process: _Process, reading: InstanceStats) -> None:
        known, self.steered = self.steered, {}
        for name, service in self._services.items():
            if name in reading.services:
                old = known[name] if name in known and known[name].service is service else None
                peers = old.peers if old else PeerServers(service, self._resolver)
                same = old if process.last else None
                self.steered[name] = same or SteeredService(service, process.runtime, peers, self._resolver)

    async def _steer(self, process: _Process, reading: InstanceStats, admit: Mapping[str, int]) -> None:
        runtime, is_current = process.runtime, process.printed == self._fingerprints[process.is_first_release]
        self._note("config", None if is_current else f"runs an outdated configuration: {_PRINT_AGAIN}")
        await self._renew_certificates(process)
        busy = sum(each.rate > SAMPLES_PER_S / FULLY_SAMPLED_SERVICES for each in reading.services.values())
        most = SAMPLES_PER_S * FULLY_SAMPLED_SERVICES // max(FULLY_SAMPLED_SERVICES, busy)
        refusal = None
        for name, steered in self.steered.items():
            try:
                for acl, patterns in self._trust.items() if name == DEFAULT else ():
                    await runtime.set_acl(acl, patterns)
                # In halves, so that it seldom changes.
                process.halvings[name] = (max(0, reading.services[name].rate - 1) // most).bit_length()
                await _sample(runtime, name, max(1, layout.SHARE_SCALE >> process.halvings[name]))
                await steered.steer(admit.get(name, 0), is_current, process.is_first_release)
            except CommandRefused as error:
                refusal = refusal or f"refuses a command: {error}"
        for name in reading.services.keys() - self.steered.keys():
            await runtime.set_map(
                layout.COST_CURVES, layout.base(name), {}
            )  # or it would relay for ever by an old plan
        self._note("command", refusal)

    async def _renew_certificates(self, process: _Process) -> None:
        current = self._credentials.current if self._credentials else None
        if (
            not (self._config.tls and current)
            or process.certificates is current
            or time.monotonic() < process.install_at
        ):
            return
        try:
            await certificates.renew(process.runtime, self._config.tls, current)
            trouble = await certificates.why_cas_differ(process.runtime, self._config.tls, current)
        except CommandRefused as error:
            process.install_at = time.monotonic() + REINSTALL_S
            trouble = f"needs a reload to take the renewed certificate: {error}"
        else:
            process.certificates = current
        self._note("certificates", trouble)

    def _note(self, topic: str, trouble: str | None) -> None:
        if trouble is None:
            self._troubles.pop(topic, None)
            return
        text = f"HAProxy at {self.socket} {trouble}"
        if self._troubles.get(topic) != text:
            log.warning("%s", text)
        self._troubles[topic] = text


async def _sample(runtime: RuntimeApi, service: str, share: int) -> None:
    for acl in (Acl.SAMPLED_USERS, Acl.SAMPLED_RELAY, Acl.SAMPLED_FALLBACK):
        await runtime.set_acl(acl, layout.share_patterns(share, service), layout.base(service))
