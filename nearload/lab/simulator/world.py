"""A simulated cluster: real control planes, joined by a simulated network and driven on virtual time.

`World` does for each `Host` what `node/daemon.py` does for a real site. It feeds the site's `ControlPlane` with
counters, timers and peer messages, and carries the packets that come out. Each such call is a *step*. The network can
lose, duplicate, reorder and cut messages, and a daemon can crash or pause. A seed fixes the whole run.

After every step the site's *row* is checked. A row holds the shares of one site's requests that are planned to run at
each site. They must sum to 1, and go only to sites that the origin may use.
"""

import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import numpy as np

from coordinator.model.arrays import Floats
from nearload.lab.clock import VirtualClock
from nearload.lab.simulator.host import Host
from node.config.services import DEFAULT
from node.control.site import ControlPlane, Packet
from node.daemon import MEASURE_INTERVAL_S
from node.peer.codec import Refused

MEASURE_MS = MEASURE_INTERVAL_S * 1000
# What aiohttp's headers, a TLS record and TCP/IP add, in that order, to the body of a peer message.
REQUEST_OVERHEAD_BYTES = 120 + 22 + 52
RESPONSE_OVERHEAD_BYTES = 150 + 22 + 52
MAX_CLOCK_OFFSET_MS = 400 * 86_400_000.0  # monotonic clocks count from boot, so they can be many days apart
TIMER_SLACK_MS = 0.01  # timers fire this late, so that rounding in the clock offset cannot make them early
PLANE_WIDTH_MS = 200  # the side of the square in which `pick_network` places sites


class Violation(Exception):
    """The protocol broke one of its invariants."""


@dataclass
class NetworkFaults:
    """What currently goes wrong on the network. `loss` and `duplication` are probabilities for each message."""

    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    """The probability that a message is delayed by a random time of up to `max_delay_ms`."""
    max_delay_ms: float = 2000.0
    cuts: set[tuple[str, str]] = field(default_factory=set)
    """The (sender, receiver) pairs of names between which every message is lost."""


@dataclass
class NetworkStats:
    """Totals over all sites. `refused` counts the messages that their receiver rejected."""

    messages: int = 0
    bytes: int = 0
    refused: int = 0
    steps_ms: list[float] = field(default_factory=list)
    """The processor time of each step, after `World.start_timing`."""


class World:
    """The hosts and the network between them. `round_trips_ms` is in the order of `hosts`. No daemon runs at first."""

    def __init__(self, hosts: Sequence[Host], round_trips_ms: Floats, seed: int) -> None:
        self.hosts = {host.name: host for host in hosts}
        self.round_trips_ms = round_trips_ms
        self.faults = NetworkFaults()
        self.stats = NetworkStats()
        self.timed = False
        self.after_step: Callable[[ControlPlane], object] | None = None
        self._rng = random.Random(seed)
        self._index = {name: index for index, name in enumerate(self.hosts)}
        self._one_way_ms: list[list[float]] = (round_trips_ms / 2).tolist()
        self._time = VirtualClock()
        self.at = self._time.at
        self._addresses = count()
        self._listeners: dict[str, Host] = {}
        self._checked_rows: dict[tuple[str, str], object] = {}
        for host in hosts:
            host.address = self.new_address()
        self.seeds = [host.address for host in hosts[:2]]

    @property
    def now_ms(self) -> float:
        return self._time.now_ms

    def new_address(self) -> str:
        return f"host-{next(self._addresses)}.example:7946"

    def run(self, duration_ms: float) -> None:
        self._time.run_until(self.now_ms + duration_ms)

    def run_until(self, condition: Callable[[], bool], limit_ms: float, step_ms: float = 100) -> bool:
        """Run until `condition` holds, testing it every `step_ms`. Return False if `limit_ms` passes first."""
        end_ms = self.now_ms + limit_ms
        while not (met := condition()) and self.now_ms < end_ms:
            self.run(step_ms)
        return met

    def start(self, name: str) -> None:
        """Start or restart a daemon. Its clock gets a new random offset, so that no two clocks agree."""
        host = self.hosts[name]
        host.clock_offset_ms = self._rng.uniform(0, MAX_CLOCK_OFFSET_MS)
        host.paused_until_ms = 0.0
        for workload in host.workloads.values():
            workload.reset_counters(self.now_ms)
        host.timer_ms = math.inf
        rng = random.Random(self._rng.getrandbits(64))
        host.site = ControlPlane(host.config(self.seeds), rng, self.clock(host), host.secret)
        self._listeners[host.address] = host
        self._schedule(self.now_ms + self._rng.uniform(0, MEASURE_MS), host, partial(self._measure, host))

    def crash(self, name: str) -> None:
        self.hosts[name].site = None

    def leave(self, name: str) -> None:
        """Shut a daemon down gracefully: it tells its peers first."""
        host = self.hosts[name]
        self._send(host, host.daemon.leave(self.clock(host)))
        self.crash(name)

    def pause(self, name: str, duration_ms: float) -> None:
        """Freeze a daemon, as SIGSTOP would. Its timers and incoming messages wait."""
        self.hosts[name].paused_until_ms = self.now_ms + duration_ms

    def clock(self, host: Host) -> float:
        """Return the time on the host's own clock."""
        return self.now_ms + host.clock_offset_ms

    def start_timing(self) -> NetworkStats:
        """Start fresh statistics, which also record the processor time of each step."""
        self.timed = True
        self.stats = NetworkStats()
        return self.stats

    def _run_in(self, host: Host, site: ControlPlane | None, action: Callable[[], object]) -> None:
        """Run an event of the daemon `site`. It waits while the host is paused, and is lost if that daemon is gone."""
        if site is None or host.site is not site:
            return
        if host.paused_until_ms > self.now_ms:
            self.at(host.paused_until_ms, self._run_in, host, site, action)
        else:
            action()

    def _schedule(self, time_ms: float, host: Host, action: Callable[[], object]) -> None:
        self.at(time_ms, self._run_in, host, host.site, action)

    def _measure(self, host: Host) -> None:
        readings = host.read(self.now_ms, self._rng)
        self._step(host, lambda: host.daemon.measure(readings, self.clock(host)))
        self._schedule(self.now_ms + MEASURE_MS, host, partial(self._measure, host))

    def _tick(self, host: Host, due_ms: float) -> None:
        if host.timer_ms == due_ms:  # otherwise an earlier timer has replaced this one
            host.timer_ms = math.inf
            self._step(host, lambda: host.daemon.tick(self.clock(host)))

    def _step(self, host: Host, action: Callable[[], list[Packet]]) -> None:
        """Make one call into a control plane, check its rows, send its packets and set its next timer."""
        site = host.daemon
        started = time.thread_time() if self.timed else 0.0
        packets = action()
        if self.after_step:
            self.after_step(site)
        if self.timed:
            self.stats.steps_ms.append((time.thread_time() - started) * 1000)
        for service in site.services.awake:
            self._check_row(host, service.name)
        self._send(host, packets)
        due_ms = max(self.now_ms, site.deadline_ms - host.clock_offset_ms) + TIMER_SLACK_MS
        if due_ms < host.timer_ms:
            host.timer_ms = due_ms
            self._schedule(due_ms, host, partial(self._tick, host, due_ms))

    def _send(self, sender: Host, packets: list[Packet]) -> None:
        for packet in packets:
            self.stats.messages += 1
            self.stats.bytes += len(packet.body) + REQUEST_OVERHEAD_BYTES
            receiver = self._listeners.get(packet.address)
            if receiver and receiver.address == packet.address:
                self._transmit(sender, receiver, receiver.site, packet.body, sender.site)

    def _transmit(
        self, sender: Host, receiver: Host, site: ControlPlane | None, body: bytes, requester: ControlPlane | None
    ) -> None:
        """Carry a message to the daemon `site`. `requester` awaits the response, and is None if this is a response."""
        faults = self.faults
        if (sender.name, receiver.name) in faults.cuts or self._rng.random() < faults.loss:
            return
        deliver = partial(self._deliver, sender, receiver, body, requester)
        copies = 2 if self._rng.random() < faults.duplication else 1
        for _ in range(copies):
            delay_ms = self._one_way_ms[self._index[sender.name]][self._index[receiver.name]]
            if self._rng.random() < faults.reordering:
                delay_ms += self._rng.uniform(0, faults.max_delay_ms)
            if delay_ms < math.inf:
                self.at(self.now_ms + delay_ms, self._run_in, receiver, site, deliver)

    def _deliver(self, sender: Host, receiver: Host, body: bytes, requester: ControlPlane | None) -> None:
        response = None

        def receive() -> list[Packet]:
            nonlocal response
            try:
                dialled = None if requester else sender.address
                response, packets = receiver.daemon.receive(body, self.clock(receiver), dialled=dialled)
            except Refused:
                self.stats.refused += 1
                return []
            return packets

        self._step(receiver, receive)
        if requester:
            self.stats.bytes += len(response or b"") + RESPONSE_OVERHEAD_BYTES
        if response:
            self.stats.messages += 1
            self._transmit(receiver, sender, requester, response, None)

    def _check_row(self, host: Host, service: str) -> None:
        """Raise `Violation` unless the host's row sums to 1 and names only permitted sites."""
        shares = host.daemon.services[service].view.row.shares
        if self._checked_rows.get((host.name, service)) is shares:  # rows are immutable
            return
        self._checked_rows[host.name, service] = shares
        where = f"at {self.now_ms / 1000:.3f} s, the row of {host.name} for the service {service}"
        if not (abs(sum(shares.values()) - 1) < 1e-9 and all(share > 0 for share in shares.values())):
            raise Violation(f"{where} is not a distribution: {shares}")
        if forbidden := [name for name in shares if not self.permits(host, name, service)]:
            raise Violation(f"{where} uses {forbidden}, which it may not")

    def permits(self, origin: Host, server: str, service: str = DEFAULT) -> bool:
        """Return whether the network, the backends and both trust lists let `origin` send requests to `server`."""
        if server == origin.daemon.config.name:
            return True
        other = self.hosts[server]
        if self.round_trips_ms[self._index[origin.name], self._index[server]] == math.inf:
            return False
        if service not in other.workloads or not other.workloads[service].concurrency:
            return False
        config = other.site.services[service].config if other.site else other.config([]).by_service()[service]
        return origin.daemon.services[service].config.trust.sends_to(server) and config.trust.serves(origin.name)


def pick_network(sites: int, measured: Floats | None, rng: random.Random) -> Floats:
    """Return round trips between a random sample of the `measured` sites, or else between random points on a plane."""
    if measured is None:
        points = np.array([[rng.uniform(0, PLANE_WIDTH_MS) for _ in "xy"] for _ in range(sites)])
        return np.asarray(np.linalg.norm(points[:, None] - points[None], axis=2))
    chosen = rng.sample(range(len(measured)), sites)
    matrix = measured[np.ix_(chosen, chosen)]
    return np.asarray((matrix + matrix.T) / 2)  # a probe crosses both directions, so both ends see the same time
