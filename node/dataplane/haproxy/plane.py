"""Implements the daemon's `DataPlane` contract (`node/dataplane/contract.py`) with HAProxy.

`HAProxyPlane` runs the polling loop, and makes a site's HAProxy instances look like one. The control plane never waits
for HAProxy: `steer` only stores a plan for the next poll, and `read` returns what the last poll found.
"""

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
BUSY_POLL_INTERVAL_S = 0.3
BUSY_REQUESTS_PER_S = 5000
"""From this rate on the daemon polls less often, to spare a processor that it may share with HAProxy."""
MIN_POLL_INTERVAL_S = 0.025
"""A plan with new shares brings the next poll forward, but no closer to the last one than this."""
TRAFFIC_SMOOTHING_S = 2.0
"""The time constant of the moving average of each instance's traffic."""


class HAProxyPlane:
    """Measures and steers all of a site's HAProxy instances. `DataPlane` documents the public methods."""

    def __init__(self, config: Config, credentials: Credentials | None) -> None:
        check_supported(config)
        self._services = {name: HAProxyService(name, each) for name, each in config.by_service().items()}
        self._addresses = AddressBook()
        self._instances = [
            HAProxyInstance(config, settings, credentials, self._services, self._addresses)
            for settings in config.dataplane.all_instances
        ]
        self._traffic: dict[HAProxyInstance, dict[str, float]] = {instance: {} for instance in self._instances}
        """A decaying count of the requests for each service's local backends, at each instance."""
        self._counters: dict[str, Counters] = {}
        """Each service's counters as of the last poll. An idle service's are computed only on demand."""
        self._read_at_ms = 0.0
        self._shares_changed = asyncio.Event()
        self._polls: dict[HAProxyInstance, asyncio.Task[None]] = {}
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Starts polling. If HAProxy is not up yet, the plane waits for it in the background."""
        await self._poll()
        self._task = asyncio.create_task(self._poll_forever())

    def steer(self, steering: Steering, service: str = DEFAULT) -> None:
        old = self._services[service].steering
        if old is None or steering.plan.fractions != old.plan.fractions:
            self._shares_changed.set()
        self._services[service].follow(steering)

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
        found = [each for instance in self._instances for each in instance.warnings()] if service == DEFAULT else []
        found += (each for steered in self._steered(service) for each in steered.warnings())
        return list(dict.fromkeys(found))

    def collect(self, service: str = DEFAULT) -> Iterator[Metric]:
        yield from self._services[service].totals.metrics()
        if service == DEFAULT:
            gauge = GaugeMetricFamily("nearload_haproxy_up", "1 while this HAProxy is steered.", labels=["socket"])
            for instance in self._instances:
                gauge.add_metric([str(instance.socket)], instance.reading is not None)
            yield gauge
        # All services share the frontends, so their connections are reported with the default service.
        site_wide = [reading for instance in self._instances if service == DEFAULT and (reading := instance.reading)]
        readings = [steered.reading for steered in self._steered(service) if steered.reading]
        up = {name.partition(".")[0] for reading in readings for name, row in reading.backends.items() if row.up}
        urls = self._services[service].config.backend.urls
        yield from traffic_metrics.gauges(
            users=sum(reading.users.number("scur") for reading in site_wide),
            relays=sum(reading.relay.number("scur") for reading in site_wide),
            tunnels=sum(reading.tunnels.number("scur") for reading in readings),
            backends_up={url: layout.backend_server(index) in up for index, url in enumerate(urls)},
        )

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        """A change that needs a new HAProxy configuration is accepted, and is a warning until HAProxy has it."""
        check_supported(config)
        return lambda: self._configure(config)

    def _configure(self, config: Config) -> None:
        known, self._services = self._services, {}
        for name, each in config.by_service().items():
            service = self._services[name] = known.get(name) or HAProxyService(name, each)
            if each.backend.urls != service.config.backend.urls:  # a server may now stand for another backend
                for server in list(service.backends.cases):
                    service.backends.drop(server)
            service.config = each
        for instance in self._instances:
            instance.configure(config, self._services)

    async def stop(self) -> None:
        """Stops steering. HAProxy goes on serving, by the last shares and cost curves."""
        tasks = [task for task in (self._task, *self._polls.values()) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for instance in self._instances:
            instance.close()  # a cancelled poll may have left a reply unread
        await asyncio.gather(*(instance.release() for instance in self._instances))
        await self._addresses.close()

    async def _poll_forever(self) -> None:
        while True:
            await asyncio.sleep(MIN_POLL_INTERVAL_S)
            rate = sum(reading.rate for instance in self._instances if (reading := instance.reading))
            interval_s = POLL_INTERVAL_S if rate < BUSY_REQUESTS_PER_S else BUSY_POLL_INTERVAL_S
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(interval_s - MIN_POLL_INTERVAL_S):
                    await self._shares_changed.wait()
            self._shares_changed.clear()
            await self._poll()

    async def _poll(self) -> None:
        """Polls all instances at once. One that hangs is skipped until its poll ends, and does not hold up the rest."""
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
            await instance.poll({name: self._concurrency_part(instance, each) for name, each in self._services.items()})
        except Exception:
            log.exception("steering HAProxy at %s failed", instance.socket)
            instance.close()
        if instance.read_at > read_at:
            kept = math.exp((read_at - instance.read_at) / TRAFFIC_SMOOTHING_S)
            offered, instance.offered = instance.offered, Counter()
            self._traffic[instance] = {name: kept * traffic.get(name, 0.0) + offered[name] for name in self._services}

    def _concurrency_part(self, instance: HAProxyInstance, service: HAProxyService) -> int:
        """An instance's part of a service's concurrency limit, or 0 if there is none.

        The parts follow the traffic. But each is at least an even share, so a standby can take over without a daemon.
        """
        if not (limit := service.steering and service.steering.limit):
            return 0
        traffic = {each: amounts.get(service.name, 0.0) for each, amounts in self._traffic.items() if each.reading}
        even_share = 1 / max(1, len(traffic))
        total = sum(traffic.values()) or math.inf
        return max(math.ceil(limit * even_share), round(limit * traffic.get(instance, 0.0) / total))

    def _steered(self, service: str) -> list[SteeredService]:
        """The service in each instance that responds."""
        return [each.steered[service] for each in self._instances if each.reading and service in each.steered]

    def _publish(self) -> None:
        """Makes the results of the latest polls visible to `read`."""
        read_at = max((instance.read_at for instance in self._instances if instance.reading), default=time.monotonic())
        # This clock restarts after a gap in the counts, so that the estimator does not take the gap for a lull.
        self._read_at_ms = 1000 * (read_at - max(instance.counted_since for instance in self._instances))
        self._counters = {}
        for name, service in self._services.items():
            # A busy service is counted now, before the next poll moves its totals past `_read_at_ms`.
            if service.in_use or service.in_flight or name == DEFAULT:
                counters = self.read(name)
                service.in_service = counters.in_service
                service.in_flight = counters.in_service + counters.queued

    def _count(self, service: HAProxyService) -> Counters:
        """Sums a service's counters over the instances."""
        totals, now = service.totals, time.monotonic()
        readings = {steered: steered.reading for steered in self._steered(service.name) if steered.reading}
        return Counters(
            arrivals=totals.counts["arrivals",],
            demand=totals.demand,
            pinned=totals.pinned,
            rejected=totals.rejected,
            service=replace(service.service_log.totals, completed=totals.counts["completed",] + totals.served_errors),
            in_service=sum(reading.in_service for reading in readings.values()),
            queued=sum(reading.queued for reading in readings.values()),
            open_requests=sum(reading.open_requests for reading in readings.values()),
            health=sum(reading.health for reading in readings.values()) / max(1, len(readings)),
            backends_up=sum(reading.backends_up for reading in readings.values()) / max(1, len(readings)),
            responded=totals.responded,
            latency_ms=totals.latency_ms,
            sent={**totals.sent_to_peers, service.config.name: totals.sent_local},
            failing=frozenset(site for steered, each in readings.items() for site in steered.peers.failing(each, now)),
            ejected=service.sites.ejected,
            excess_travel_ms=service.balancer.excess_travel_ms(totals.demand),
            read_at_ms=self._read_at_ms,
        )
