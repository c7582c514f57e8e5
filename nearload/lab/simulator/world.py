"""Virtual time and a network, with every fault that the protocol claims to survive."""

import heapq
import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import numpy as np
from numpy.typing import NDArray

from nearload.lab.simulator.host import Host
from node.config.services import DEFAULT
from node.control.site import ControlPlane, Packet
from node.daemon import MEASURE_INTERVAL_S
from node.peer.codec import Refused

MEASURE_MS = MEASURE_INTERVAL_S * 1000
# What aiohttp's headers, a TLS record and TCP/IP add to a body.
REQUEST_OVERHEAD_BYTES = 120 + 22 + 52
RESPONSE_OVERHEAD_BYTES = 150 + 22 + 52
MAX_CLOCK_OFFSET_MS = 400 * 86_400_000.0


class Violation(Exception):
    """The protocol broke one of its promises."""


@dataclass
class Weather:
    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    """The chance that a message is held up, for up to `hold_up_ms`."""
    hold_up_ms: float = 2000.0
    cuts: set[tuple[str, str]] = field(default_factory=set)
    """Directions in which nothing passes."""


@dataclass
class NetworkStats:
    messages: int = 0
    bytes: int = 0
    refused: int = 0
    steps_ms: list[float] = field(default_factory=list)
    """The processor time of each step, if the world is timed."""


class World:
    def __init__(self, hosts: Sequence[Host], round_trips_ms: NDArray[np.float64], seed: int) -> None:
        self.hosts = {host.name: host for host in hosts}
        self.round_trips_ms = round_trips_ms
        self.now_ms = 0.0
        self.weather, self.tally = Weather(), NetworkStats()
        self.timed = False
        self.after_step: Callable[[ControlPlane], object] | None = None
        self._rng = random.Random(seed)
        self._index = {name: index for index, name in enumerate(self.hosts)}
        self._one_way_ms: list[list[float]] = (round_trips_ms / 2).tolist()
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order, self._addresses = count(), count()
        self._listeners: dict[str, Host] = {}
        self._checked_rows: dict[tuple[str, str], object] = {}
        for host in hosts:
            host.address = self.new_address()
        self.seeds = [host.address for host in hosts[:2]]

    def new_address(self) -> str:
        return f"host-{next(self._addresses)}.example:7946"

    def at(self, time_ms: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time_ms, next(self._order), action))

    def run(self, duration_ms: float) -> None:
        end_ms = self.now_ms + duration_ms
        while self._events and self._events[0][0] <= end_ms:
            self.now_ms, _, action = heapq.heappop(self._events)
            action()
        self.now_ms = end_ms

    def run_until(self, condition: Callable[[], bool], limit_ms: float, step_ms: float = 100) -> bool:
        end_ms = self.now_ms + limit_ms
        while not (met := condition()) and self.now_ms < end_ms:
            self.run(step_ms)
        return met

    def start(self, name: str) -> None:
        """Start a daemon, or restart it. No two hosts' clocks agree, nor one host's from start to start."""
        host = self.hosts[name]
        host.clock_offset_ms, host.paused_until_ms = self._rng.uniform(0, MAX_CLOCK_OFFSET_MS), 0.0
        for workload in host.workloads.values():
            workload.reset_counters(self.now_ms)
        host.timer_ms = math.inf
        rng = random.Random(self._rng.getrandbits(64))
        host.site = site = ControlPlane(host.config(self.seeds), rng, self.clock(host), host.secret)
        self._listeners = {**self._listeners, host.address: host}
        self.at(self.now_ms + self._rng.uniform(0, MEASURE_MS), partial(self._measure, host, site))

    def crash(self, name: str) -> None:
        self.hosts[name].site = None

    def leave(self, name: str) -> None:
        host = self.hosts[name]
        self._send(host, host.daemon.leave(self.clock(host)))
        self.crash(name)

    def pause(self, name: str, duration_ms: float) -> None:
        self.hosts[name].paused_until_ms = self.now_ms + duration_ms

    def clock(self, host: Host) -> float:
        return self.now_ms + host.clock_offset_ms

    def _runs_now(self, host: Host, site: ControlPlane | None, retry: Callable[[], object]) -> bool:
        """What is meant for a paused daemon waits for it, and what is meant for a former one is lost."""
        if site is None or host.site is not site:
            return False
        if host.paused_until_ms > self.now_ms:
            self.at(host.paused_until_ms, retry)
        return host.paused_until_ms <= self.now_ms

    def _measure(self, host: Host, site: ControlPlane) -> None:
        if self._runs_now(host, site, partial(self._measure, host, site)):
            readings = host.read(self.now_ms, self._rng)
            self._step(host, lambda: site.measure(readings, self.clock(host)))
            self.at(self.now_ms + MEASURE_MS, partial(self._measure, host, site))

    def _tick(self, host: Host, site: ControlPlane, due_ms: float) -> None:
        if host.timer_ms == due_ms and self._runs_now(host, site, partial(self._tick, host, site, due_ms)):
            host.timer_ms = math.inf
            self._step(host, lambda: site.tick(self.clock(host)))

    def _step(self, host: Host, action: Callable[[], list[Packet]]) -> None:
        site, started = host.daemon, time.thread_time() if self.timed else 0.0
        packets = action()
        if self.after_step:
            self.after_step(site)
        if self.timed:
            self.tally.steps_ms.append((time.thread_time() - started) * 1000)
        for service in site.services.awake:
            self._check_row(host, service.name)
        self._send(host, packets)
        if (due_ms := max(self.now_ms, site.deadline_ms - host.clock_offset_ms) + 0.01) < host.timer_ms:
            host.timer_ms = due_ms
            self.at(due_ms, partial(self._tick, host, site, due_ms))

    def _send(self, sender: Host, packets: list[Packet]) -> None:
        for packet in packets:
            self.tally.messages += 1
            self.tally.bytes += len(packet.body) + REQUEST_OVERHEAD_BYTES
            receiver = self._listeners.get(packet.address)
            if receiver and receiver.address == packet.address:
                self._carry(sender, receiver, receiver.site, packet.body, sender.site)

    def _carry(
        self, sender: Host, receiver: Host, site: ControlPlane | None, body: bytes, asker: ControlPlane | None
    ) -> None:
        """`asker` is the daemon that waits for a response, or None if this is one."""
        weather, rng = self.weather, self._rng
        if (sender.name, receiver.name) in weather.cuts or rng.random() < weather.loss:
            return
        for _ in range(1 + (rng.random() < weather.duplication)):
            delay_ms = self._one_way_ms[self._index[sender.name]][self._index[receiver.name]]
            if rng.random() < weather.reordering:
                delay_ms += rng.uniform(0, weather.hold_up_ms)
            if delay_ms < math.inf:
                self.at(self.now_ms + delay_ms, partial(self._arrive, sender, receiver, site, body, asker))

    def _arrive(
        self, sender: Host, receiver: Host, site: ControlPlane | None, body: bytes, asker: ControlPlane | None
    ) -> None:
        if not self._runs_now(receiver, site, partial(self._arrive, sender, receiver, site, body, asker)):
            return
        reply = None

        def receive() -> list[Packet]:
            nonlocal reply
            try:
                dialled = None if asker else sender.address
                reply, packets = receiver.daemon.receive(body, self.clock(receiver), dialled=dialled)
            except Refused:
                self.tally.refused += 1
                return []
            return packets

        self._step(receiver, receive)
        if asker:
            self.tally.bytes += len(reply or b"") + RESPONSE_OVERHEAD_BYTES
        if reply:
            self.tally.messages += 1
            self._carry(receiver, sender, asker, reply, None)

    def _check_row(self, host: Host, service: str) -> None:
        """After every step of every site. Rows are immutable, so one that passed need not be looked at again."""
        shares = host.daemon.services[service].view.row.shares
        if self._checked_rows.get((host.name, service)) is shares:
            return
        self._checked_rows[host.name, service] = shares
        where = f"at {self.now_ms / 1000:.3f} s, the row of {host.name} for the service {service}"
        if not (abs(sum(shares.values()) - 1) < 1e-9 and all(share > 0 for share in shares.values())):
            raise Violation(f"{where} is no distribution: {shares}")
        if forbidden := [name for name in shares if not self.permits(host, name, service)]:
            raise Violation(f"{where} uses {forbidden}, which it may not")

    def permits(self, origin: Host, server: str, service: str = DEFAULT) -> bool:
        """By the backends and the trust lists of the two, and the network."""
        if server == origin.daemon.config.name:
            return True
        other = self.hosts[server]
        if self.round_trips_ms[self._index[origin.name], self._index[server]] == math.inf:
            return False
        if service not in other.workloads or not other.workloads[service].concurrency:
            return False
        config = other.site.services[service].config if other.site else other.config([]).by_service()[service]
        return origin.daemon.services[service].config.trust.sends_to(server) and config.trust.serves(origin.name)
