"""Polls one of a site's HAProxy instances, through its reloads and restarts.

An *instance* is whichever HAProxy process listens on one runtime API socket. `plane.py` calls `poll` several times a
second, which takes a reading of the statistics and then sets whatever differs from what the daemon wants. A new process
therefore needs no special treatment. This file sets what concerns the whole process: trust lists, the sampling rate and
certificates. `steered.py` does the rest, for each service.
"""

import asyncio
import logging
import math
import re
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.services import DEFAULT
from node.dataplane.haproxy import certificates, fingerprint, layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.layout import Acl
from node.dataplane.haproxy.peers import PeerServers
from node.dataplane.haproxy.runtime import CommandRefused, RuntimeApi
from node.dataplane.haproxy.samples import LoggedRequest, parse_sample
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.stats import InstanceStats
from node.dataplane.haproxy.steered import SteeredService
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

POLL_TIMEOUT_S = 2.0
GRACE_S = 0.5
"""How long the last reading stands after contact is lost, so that a reload does not look like an outage."""
SAMPLES_PER_S = 200
"""The most requests of one service that HAProxy should log each second."""
FULLY_SAMPLED_SERVICES = 4
"""If more services than this are busy, they share the samples that this many would get."""
CERTIFICATE_RETRY_S = 10.0
"""The wait before a certificate that HAProxy has refused is offered again."""
_PRINT_AGAIN = "print it again with `nearload haproxy-config`, and reload HAProxy"
_WEIGHTS_FORMAT_LACKS = (
    "has a configuration from nearload 0.1, which detects no outliers, gives no relief, "
    "and may share authenticated connections"
)


@dataclass
class _Process:
    """A connection to one HAProxy process, and what the daemon knows about that process."""

    runtime: RuntimeApi
    format_version: int
    printed: str
    """The fingerprint in its configuration."""
    watched_from_start: bool
    """Whether it has just replaced a process that the daemon was polling, so that all its counts are new traffic."""
    last_reading: InstanceStats | None = None
    halvings: Counter[str] = field(default_factory=Counter)
    """HAProxy logs one in 2**halvings of each service's requests."""
    checked_settings: str = ""
    """The fingerprint of the settings with which its layout was last compared."""
    certificates: object = None
    """The generation of credentials that it was last given."""
    retry_certificates_at: float = 0.0


class HAProxyInstance:
    """One runtime API socket, and the process behind it."""

    def __init__(
        self,
        config: Config,
        settings: InstanceSettings,
        credentials: Credentials | None,
        services: Mapping[str, HAProxyService],
        addresses: AddressBook,
    ) -> None:
        self.socket = settings.socket
        self.read_at = -math.inf
        self.counted_since = 0.0
        """The time since which no request has been missed. Around a reload, the old process serves some unseen."""
        self.offered: Counter[str] = Counter()
        """The requests that have come for each service's local backends, since the plane last took this count."""
        self.steered: dict[str, SteeredService] = {}
        """The services that both the config and HAProxy have."""
        self._settings = settings
        self._credentials = credentials
        self._addresses = addresses
        self._process: _Process | None = None
        self._reading: InstanceStats | None = None
        self._lost_at: float | None = None
        self._pid: str | None = None
        self._warnings: dict[str, str] = {}
        self._assumed: dict[str, str] = {}
        """For each configuration from 0.1 or 0.2, by its digest, the fingerprint that it is assumed to have."""
        self.configure(config, services)

    def configure(self, config: Config, services: Mapping[str, HAProxyService]) -> None:
        """Takes a new config, which the next poll applies."""
        self._config = config
        self._services = services
        self._fingerprint = fingerprint.fingerprint(config, self._settings)
        self._fits_weights_format = fingerprint.fits_weights_format(config)
        self._allowed: set[str] = set()
        self._denied: set[str] = set()
        for name, service in services.items():
            allowed, denied = layout.senders(service.config.trust)
            self._denied |= {layout.sender_key(site, name) for site in denied}
            self._allowed |= {layout.sender_key(site, name) for site in allowed or ()}
            if allowed is None:
                self._allowed.add(layout.any_sender(name))

    @property
    def reading(self) -> InstanceStats | None:
        """The latest statistics, or None while HAProxy does not respond."""
        is_lost = self._lost_at is not None and time.monotonic() - self._lost_at > GRACE_S
        return None if is_lost else self._reading

    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    async def poll(self, concurrency: Mapping[str, int]) -> None:
        """Takes a reading, then steers. `concurrency` is this instance's part of each service's limit, or 0."""
        try:
            async with asyncio.timeout(POLL_TIMEOUT_S):
                process, reading = await self._read()
                self._set_warning("contact", None)
                await self._steer(process, reading, concurrency)
        except (OSError, CommandRefused) as error:
            self.close()
            self._lost_at = self._lost_at or time.monotonic()
            if self.reading is None:
                cause = getattr(error, "strerror", None) or str(error) or "it does not respond"
                self._set_warning("contact", f"is awaited: {cause}")

    async def release(self) -> None:
        """Prepares HAProxy to run without a daemon. The shares and cost curves stay, and the sampling stops."""
        try:
            async with asyncio.timeout(POLL_TIMEOUT_S):
                process, _ = await self._read()
                for name, steered in self.steered.items():
                    await _set_sampled_share(process.runtime, name, 0)
                    await steered.release()
        except (OSError, CommandRefused) as error:
            log.debug("HAProxy at %s is left as it is: %r", self.socket, error)
        finally:
            self.close()

    def close(self) -> None:
        """Drops the connection. The next poll opens a new one."""
        if self._process:
            self._process.runtime.close()
        self._process = None

    async def _read(self) -> tuple[_Process, InstanceStats]:
        if self._process:
            try:
                return self._process, await self._read_from(self._process)
            except ConnectionError:
                self.close()
        runtime = await RuntimeApi.connect(self.socket)
        try:
            self._process = await self._identify(runtime)
        except BaseException:
            runtime.close()
            raise
        return self._process, await self._read_from(self._process)

    async def _identify(self, runtime: RuntimeApi) -> _Process:
        """Finds out what is behind a new connection. Raises CommandRefused unless it is this site's HAProxy."""
        level, info_text = await runtime.ask("show cli level", "show info")
        if level != "admin":
            raise CommandRefused("the socket is not at level admin")
        formats = {layout.identity(self._config, each): each for each in (layout.FORMAT, layout.WEIGHTS_FORMAT)}
        if not (format_version := formats.get(await runtime.variable(layout.SITE_VARIABLE))):
            raise CommandRefused("it does not run this site's configuration, which `nearload haproxy-config` prints")
        printed = await runtime.variable(layout.CONFIG_VARIABLE)
        for pattern in await runtime.acl_patterns(Acl.DENIED):
            if pattern.startswith(fingerprint.PREFIX):  # `_set_trust` of an earlier daemon stored it
                self._assumed[printed] = pattern
        info = dict(line.partition(": ")[::2] for line in info_text.splitlines())
        runtime.version = tuple(map(int, re.findall(r"\d+", info.get("Version", ""))[:2]))
        if self._config.tls:
            runtime.ca_file = await certificates.loaded_ca_file(runtime, self._config.tls)
        pid = info.get("Pid")
        was_replaced = self._pid not in (None, pid) and self.reading is not None
        if pid != self._pid:
            log.info("steering HAProxy %s, process %s, at %s", info.get("Version"), pid, self.socket)
            if format_version == layout.WEIGHTS_FORMAT:
                log.warning("HAProxy at %s %s: %s", self.socket, _WEIGHTS_FORMAT_LACKS, _PRINT_AGAIN)
            elif not printed.startswith(fingerprint.PREFIX):
                log.info("HAProxy at %s has a configuration from nearload 0.2; only part can be verified", self.socket)
        self._pid = pid
        return _Process(runtime, format_version, printed, was_replaced and info.get("Uptime_sec") in ("0", "1"))

    async def _read_from(self, process: _Process) -> InstanceStats:
        runtime = process.runtime
        info, statistics, table = await runtime.ask("show info", "show stat", f"show table {layout.COUNTS}")
        if "\nStopping: 1" in info:
            raise ConnectionError("it is stopping")
        reading = InstanceStats(statistics, table, process.last_reading)
        lines, thinning = runtime.read_log()
        samples: defaultdict[str, list[LoggedRequest]] = defaultdict(list)
        for sample in filter(None, map(parse_sample, lines)):
            samples[sample.service].append(sample)
        self._match_services(process, reading)
        # What a process counted before the daemon found it is not new traffic.
        baseline = process.last_reading or (None if process.watched_from_start else reading)
        for name, steered in self.steered.items():
            growth = reading.services[name].since(baseline.services[name] if baseline else None)
            steered.observe(reading.services[name], growth, samples[name], thinning << process.halvings[name])
            self.offered[name] += growth["offered",]
        self.read_at = time.monotonic()
        self._lost_at = None
        if process.last_reading is None:
            self.counted_since = self.read_at
        self._reading = process.last_reading = reading
        return reading

    def _match_services(self, process: _Process, reading: InstanceStats) -> None:
        """Updates `steered`. A new connection gets new objects, which inherit only what is known about the peers."""
        known, self.steered = self.steered, {}
        for name, service in self._services.items():
            if name not in reading.services:
                continue
            old = known[name] if name in known and known[name].service is service else None
            if old and process.last_reading:
                self.steered[name] = old
            else:
                peers = old.peers if old else PeerServers(service, self._addresses)
                self.steered[name] = SteeredService(service, process.runtime, peers, self._addresses)

    async def _steer(self, process: _Process, reading: InstanceStats, concurrency: Mapping[str, int]) -> None:
        await self._renew_certificates(process)
        is_current = await self._is_current(process)
        self._set_warning("config", None if is_current else f"runs an outdated configuration: {_PRINT_AGAIN}")
        busy_services = sum(each.rate > SAMPLES_PER_S / FULLY_SAMPLED_SERVICES for each in reading.services.values())
        samples_per_s = SAMPLES_PER_S * FULLY_SAMPLED_SERVICES // max(FULLY_SAMPLED_SERVICES, busy_services)
        refusal = None
        for name, steered in self.steered.items():
            try:
                if name == DEFAULT:
                    await self._set_trust(process)
                # The sampled share is a power of two, so that it seldom changes.
                process.halvings[name] = (max(0, reading.services[name].rate - 1) // samples_per_s).bit_length()
                await _set_sampled_share(process.runtime, name, max(1, layout.SHARE_SCALE >> process.halvings[name]))
                await steered.steer(concurrency.get(name, 0), is_current, process.format_version)
            except CommandRefused as error:
                refusal = refusal or f"refuses a command: {error}"
        # A service that the config no longer has would otherwise relay by its last plan for ever.
        for name in reading.services.keys() - self.steered.keys():
            await process.runtime.set_map(layout.COST_CURVES, layout.base(name), {})
        self._set_warning("command", refusal)

    async def _is_current(self, process: _Process) -> bool:
        """Whether HAProxy's configuration was printed from the daemon's settings.

        One from 0.1 or 0.2 has no fingerprint, so it is assumed to have the first settings that match its layout.
        """
        if process.printed.startswith(fingerprint.PREFIX):
            return process.printed == self._fingerprint
        if process.format_version == layout.WEIGHTS_FORMAT and not self._fits_weights_format:
            return False
        if process.printed not in self._assumed and process.checked_settings != self._fingerprint:
            config, settings = self._config, self._fingerprint  # a new config may arrive during the await
            if await fingerprint.matches_layout(process.runtime, config):
                self._assumed[process.printed] = settings
            process.checked_settings = settings
        return self._assumed.get(process.printed) == self._fingerprint

    async def _set_trust(self, process: _Process) -> None:
        """Fills the trust lists of all services, and only then turns the printed lists off."""
        # An assumed fingerprint is stored in HAProxy, so that a restart of the daemon does not forget it. Every format
        # has the DENIED ACL, and no sender's key can equal a fingerprint.
        assumed = {self._assumed[process.printed]} if process.printed in self._assumed else set()
        await process.runtime.set_acl(Acl.DENIED, self._denied | assumed)
        await process.runtime.set_acl(Acl.ALLOWED, self._allowed)
        await process.runtime.set_acl(Acl.TRUST_AS_PRINTED, set())

    async def _renew_certificates(self, process: _Process) -> None:
        tls = self._config.tls
        current = self._credentials.current if self._credentials else None
        if not (tls and current) or process.certificates is current or time.monotonic() < process.retry_certificates_at:
            return
        try:
            await certificates.renew(process.runtime, tls, current)
            warning = await certificates.why_cas_differ(process.runtime, tls, current)
        except CommandRefused as error:
            process.retry_certificates_at = time.monotonic() + CERTIFICATE_RETRY_S
            warning = f"needs a reload to take the renewed certificate: {error}"
        else:
            process.certificates = current
        self._set_warning("certificates", warning)

    def _set_warning(self, topic: str, warning: str | None) -> None:
        """Sets or clears the warning on one topic. It is logged only when it changes."""
        if warning is None:
            self._warnings.pop(topic, None)
            return
        text = f"HAProxy at {self.socket} {warning}"
        if self._warnings.get(topic) != text:
            log.warning("%s", text)
        self._warnings[topic] = text


async def _set_sampled_share(runtime: RuntimeApi, service: str, share: int) -> None:
    """Makes every frontend log `share` of each SHARE_SCALE requests of the service."""
    for acl in (Acl.SAMPLED_USERS, Acl.SAMPLED_RELAY, Acl.SAMPLED_FALLBACK):
        await runtime.set_acl(acl, layout.share_patterns(share, service), layout.base(service))
