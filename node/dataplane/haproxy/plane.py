"""The data plane's face to the daemon: all of a site's HAProxy instances as one."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Collection, Iterator

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from coordinator.estimation.counters import Counters
from node.config import Config
from node.config.services import DEFAULT
from node.dataplane import traffic_metrics
from node.dataplane.contract import Steering
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.instance import Instance
from node.dataplane.haproxy.resolver import Resolver
from node.dataplane.haproxy.support import check_supported
from node.dataplane.haproxy.totals import Totals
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
        self._config = config
        self._totals, self._resolver = Totals(), Resolver()
        self._instances = [
            Instance(config, settings, credentials, self._totals, self._resolver)
            for settings in config.dataplane.all_instances
        ]
        self._traffic = dict.fromkeys(self._instances, 0.0)
        self._steering: Steering | None = None
        self._counters = Counters(health=0.0)
        self._row_changed = asyncio.Event()
        self._polls: dict[Instance, asyncio.Task[None]] = {}
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """An HAProxy that is not up yet is waited for in the background."""
        await self._poll()
        self._task = asyncio.create_task(self._poll_forever())

    def steer(self, steering: Steering, service: str = DEFAULT) -> None:
        if self._steering is None or steering.plan.fractions != self._steering.plan.fractions:
            self._row_changed.set()
        self._steering = steering

    def read(self, service: str = DEFAULT) -> Counters:
        return self._counters

    def in_use(self) -> Collection[str]:
        return (DEFAULT,)

    def warnings(self, service: str = DEFAULT) -> list[str]:
        return [warning for instance in self._instances for warning in instance.warnings()]

    def collect(self, service: str = DEFAULT) -> Iterator[Metric]:
        yield from self._totals.metrics()
        answering = GaugeMetricFamily("nearload_haproxy_up", "1 while this HAProxy is steered.", labels=["socket"])
        for instance in self._instances:
            answering.add_metric([str(instance.socket)], instance.reading is not None)
        yield answering
        readings = [reading for instance in self._instances if (reading := instance.reading)]
        up = {name for reading in readings for name, row in reading.backends.items() if row.up}
        yield from traffic_metrics.gauges(
            users=sum(reading.users.number("scur") for reading in readings),
            relays=sum(reading.relay.number("scur") for reading in readings),
            tunnels=sum(reading.tunnels.number("scur") for reading in readings),
            backends_up={url: layout.backend_server(n) in up for n, url in enumerate(self._config.backend.urls)},
        )

    def reload(self, config: Config) -> None:
        """What only a new HAProxy configuration can change is a warning until HAProxy has it."""
        check_supported(config)
        self._config = config
        for instance in self._instances:
            instance.configure(config)

    async def stop(self) -> None:
        """HAProxy goes on serving, by the last weights."""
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
        for instance, admit in self._admissions().items():
            if instance not in self._polls or self._polls[instance].done():
                self._polls[instance] = asyncio.create_task(self._poll_one(instance, admit))
                started.append(self._polls[instance])
        if started:
            await asyncio.wait(started, timeout=POLL_INTERVAL_S)
        self._publish()

    async def _poll_one(self, instance: Instance, admit: int) -> None:
        offered, read_at = instance.offered, instance.read_at
        try:
            await instance.poll(self._steering, admit)
        except Exception:
            log.exception("steering HAProxy at %s failed", instance.socket)
            instance.close()
        if instance.read_at > read_at:
            self._traffic[instance] *= math.exp((read_at - instance.read_at) / TRAFFIC_SMOOTHING_S)
            self._traffic[instance] += instance.offered - offered

    def _admissions(self) -> dict[Instance, int]:
        """The limit follows the traffic. Each keeps an even part, so that a standby can take over without a daemon."""
        admit = (self._steering and self._steering.limit) or 0
        traffic = {instance: amount for instance, amount in self._traffic.items() if instance.reading}
        even, total = 1 / max(1, len(traffic)), sum(traffic.values()) or math.inf
        return {
            instance: max(math.ceil(admit * even), round(admit * traffic.get(instance, 0.0) / total))
            for instance in self._instances
        }

    def _publish(self) -> None:
        totals = self._totals
        live = {instance: reading for instance in self._instances if (reading := instance.reading)}
        readings = live.values()
        read_at = max((instance.read_at for instance in live), default=time.monotonic())
        in_service = sum(reading.in_service for reading in readings)
        totals.service.note_level(in_service, 1000 * time.time())
        self._counters = Counters(
            arrivals=totals.counts["arrivals",],
            demand=totals.demand,
            pinned=totals.counts["pinned",],
            rejected=totals.counts["ended", "user", "4xx"],
            service=totals.service.totals,
            in_service=in_service,
            queued=sum(reading.local.number("qcur") for reading in readings),
            in_flight=sum(reading.in_flight for reading in readings),
            health=sum(reading.health for reading in readings) / max(1, len(readings)),
            answered=totals.answered,
            latency_ms=totals.latency_ms,
            sent={**totals.sent_away, self._config.name: totals.sent_home},
            failing=frozenset(site for instance in live for site in instance.failing()),
            read_at_ms=1000 * (read_at - max(instance.counted_since for instance in self._instances)),
            backends_up=sum(reading.backends_up for reading in readings) / max(1, len(readings)),
        )
