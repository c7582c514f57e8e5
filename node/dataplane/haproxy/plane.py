"""The data plane's face to the daemon: all of a site's HAProxy instances as one."""

import asyncio
import contextlib
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from coordinator.estimation.counters import Counters
from node.config import Config
from node.config.services import DEFAULT
from node.dataplane import traffic_metrics
from node.dataplane.contract import Steering
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.instance import HAProxyInstance
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.steered import SteeredService
from node.dataplane.haproxy.support import check_supported
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

POLL_INTERVAL_S = 0.1
BUSY_RATE = 5000  # requests per second, from which on the daemon spares a processor that it may share
BUSY_POLL_INTERVAL_S = 0.3
MIN_POLL_INTERVAL_S = 0.025  # when a new row calls for a poll
TRAFFIC_SMOOTHING_S = 2.0


class HAProxyPlane:
    def __init__(self, config: Config, credentials: Credentials | None) -> None:
        check_supported(config)
        self._services = {name: HAProxyService(name, each) for name, each in config.by_service().items()}
        self._resolver = AddressBook()
        self._instances = [
            HAProxyInstance(config, settings, credentials, self._services, self._resolver)
            for settings in config.dataplane.all_instances
        ]
        self._traffic: dict[HAProxyInstance, dict[str, float]] = {instance: {} for instance in self._instances}
        self._counters: dict[str, Counters] = {}
        """As of the last poll. Those of an idle service are made when they are asked for."""
        self._read_at_ms = 0.0
        self._row_changed = asyncio.Event()
        self._polls: dict[HAProxyInstance, asyncio.Task[None]] = {}
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """An HAProxy that is not up yet is waited for in the background."""
        await self._poll()
        self._task = asyncio.create_task(self._poll_forever())

    def steer(self, steering: Steering, service: str = DEFAULT) -> None:
        old = self._services[service].steering
        if old is None or steering.plan.fractions != old.plan.fractions:
            self._row_changed.set()
        self._services[service].steering = steering

    def read(self, service: str = DEFAULT) -> Counters:
        if (counters := self._counters.get(service)) is None:
            counters = self._counters[service] = self._count(self._services[service])
        return counters

    def in_use(self) -> Collection[str]:
        names = [name for name, service in self._services.items() if service.in_use]
        for name in names:
            self._services[name].in_use = bool(self.read(name).open_requests)
        return names

    def warnings(self, service: str = DEFAULT) -> list[str]:
        whole = [each for instance in self._instances for each in instance.warnings()] if service == DEFAULT else []
        return list(dict.fromkeys([*whole, *(each for part in self._parts(service) for each in part.warnings())]))

    def collect(self, service: str = DEFAULT) -> Iterator[Metric]:
        yield from self._services[service].totals.metrics()
        if service == DEFAULT:
            answering = GaugeMetricFamily("nearload_haproxy_up", "1 while this HAProxy is steered.", labels=["socket"])
            for instance in self._instances:
                answering.add_metric([str(instance.socket)], instance.reading is not None)
            yield answering
        whole = [reading for instance in self._instances if service == DEFAULT and (reading := instance.reading)]
        readings = [part.reading for part in self._parts(service) if part.reading]
        up = {name.partition(".")[0] for reading in readings for name, row in reading.backends.items() if row.up}
        urls = self._services[service].config.backend.urls
        yield from traffic_metrics.gauges(
            users=sum(reading.users.number("scur") for reading in whole),
            relays=sum(reading.relay.number("scur") for reading in whole),
            tunnels=sum(reading.tunnels.number("scur") for reading in readings),
            backends_up={url: layout.backend_server(index) in up for index, url in enumerate(urls)},
        )

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        """What only a new HAProxy configuration can change is a warning until HAProxy has it."""
        check_supported(config)
        return lambda: self._configure(config)

    def _configure(self, config: Config) -> None:
        known, self._services = self._services, {}
        for name, each in config.by_service().items():
            service = self._services[name] = known.get(name) or HAProxyService(name, each)
            if each.backend.urls != service.config.backend.urls:  # a server may then be another backend
                for server in list(service.backends.cases):
                    service.backends.drop(server)
            service.config = each
        for instance in self._instances:
            instance.configure(config, self._services)

    async def stop(self) -> None:
        """HAProxy goes on serving, by the last shares and tariffs."""
        tasks = [task for task in (self._task, *self._polls.values()) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for instance in self._instances:
            instance.close()  # a cancelled poll may have left an answer unread
        await asyncio.gather(*(instance.release() for instance in self._instances))
        self._resolver.close()

    async def _poll_forever(self) -> None:
        while True:
            await asyncio.sleep(MIN_POLL_INTERVAL_S)
            rate = sum(reading.rate for instance in self._instances if (reading := instance.reading))
            interval_s = POLL_INTERVAL_S if rate < BUSY_RATE else BUSY_POLL_INTERVAL_S
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(interval_s - MIN_POLL_INTERVAL_S):
                    await self._row_changed.wait()
            self._row_changed.clear()
            await self._poll()

    async def _poll(self) -> None:
        """The instances are read at the same moment, but one that hangs does not hold up the others."""
        started = []
        for instance in self._instances:
            if instance not in self._polls or self._polls[instance].done():
                self._polls[instance] = asyncio.create_task(self._poll_one(instance))
                started.append(self._polls[instance])
        if started:
            await asyncio.wait(started, timeout=POLL_INTERVAL_S)
        self._publish()

    async def _poll_one(self, instance: HAProxyInstance) -> None:
        read_at, traffic = instance.read_at, self._traffic[instance]
        try:
            await instance.poll({name: self._admission(instance, each) for name, each in self._services.items()})
        except Exception:
            log.exception("steering HAProxy at %s failed", instance.socket)
            instance.close()
        if instance.read_at > read_at:
            kept = math.exp((read_at - instance.read_at) / TRAFFIC_SMOOTHING_S)
            offered, instance.offered = instance.offered, Counter()
            self._traffic[instance] = {name: kept * traffic.get(name, 0.0) + offered[name] for name in self._services}

    def _admission(self, instance: HAProxyInstance, service: HAProxyService) -> int:
        """The limit follows the traffic. Each keeps an even part, so that a standby can take over without a daemon."""
        if not (admit := service.steering and service.steering.limit):
            return 0
        traffic = {each: amounts.get(service.name, 0.0) for each, amounts in self._traffic.items() if each.reading}
        even, total = 1 / max(1, len(traffic)), sum(traffic.values()) or math.inf
        return max(math.ceil(admit * even), round(admit * traffic.get(instance, 0.0) / total))

    def _parts(self, service: str) -> list[SteeredService]:
        return [each.steered[service] for each in self._instances if each.reading and service in each.steered]

    def _publish(self) -> None:
        read_at = max((instance.read_at for instance in self._instances if instance.reading), default=time.monotonic())
        self._read_at_ms = 1000 * (read_at - max(instance.counted_since for instance in self._instances))
        self._counters = {}
        for name, service in self._services.items():
            # Later, the next poll may already have moved its totals past that time.
            if service.in_use or service.in_flight or name == DEFAULT:
                counters = self.read(name)
                service.in_service, service.in_flight = counters.in_service, counters.in_service + counters.queued

    def _count(self, service: HAProxyService) -> Counters:
        totals, parts, now = service.totals, self._parts(service.name), time.monotonic()
        readings = {part: part.reading for part in parts if part.reading}
        return Counters(
            arrivals=totals.counts["arrivals",],
            demand=totals.demand,
            pinned=totals.pinned,
            rejected=totals.rejected,
            service=replace(service.levels.totals, completed=totals.counts["completed",]),
            in_service=sum(reading.in_service for reading in readings.values()),
            queued=sum(reading.queued for reading in readings.values()),
            open_requests=sum(reading.open_requests for reading in readings.values()),
            health=sum(reading.health for reading in readings.values()) / max(1, len(readings)),
            backends_up=sum(reading.backends_up for reading in readings.values()) / max(1, len(readings)),
            answered=totals.answered,
            latency_ms=totals.latency_ms,
            sent={**totals.sent_away, service.config.name: totals.sent_home},
            failing=frozenset(site for part, each in readings.items() for site in part.peers.failing(each, now)),
            ejected=service.sites.ejected,
            read_at_ms=self._read_at_ms,
        )
