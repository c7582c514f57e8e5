"""Failure detection and round-trip measurement, after SWIM and its Lifeguard extensions (arXiv 1707.00788).

If a peer misses a ping, the site pings it again and asks a few other sites, the *witnesses*, to try too (SWIM's
indirect probe). A peer is suspected only if no witness reaches it either, so one cut link declares nobody dead.

    ping -- pong ----------------------------------> the link is up
      `-- timeout: ping again, ask witnesses -- pong --^
            `-- timeout: the link is down -- a witness reached it --> only our link is cut
                  `-- none did ---------------------------------------> suspect the peer

From Lifeguard comes *local health*: a site that sees signs of being slow itself lengthens its timeouts. Unlike SWIM,
each peer has its own probe schedule, because routing needs the state and the round trip of every link.
"""

import heapq
import math
import random
from collections import deque
from collections.abc import Set
from dataclasses import dataclass, field

from gossip import timing
from gossip.members import Members
from gossip.messages import GossipSend, Ping, PingFor, Pong, Witness

ROUND_TRIP_WINDOW = 8  # the latest samples that count
MIN_ROUND_TRIP_SAMPLES = 2  # the first sample includes setting up the connection
WARM_UP_SAMPLES = 3  # a new link is probed without a pause until it has this many samples
WITNESSES = 3  # sites asked to probe a peer that missed our ping
WITNESS_WAIT_MS = 1500  # how long to wait for the witnesses after our second ping has timed out
MAX_ASKERS = 16  # sites that may wait for the result of one of our probes
PROBES_PER_TICK = 8  # the most that start at once, so that joining a large cluster causes no burst
# The time between probes of a peer that gets our requests. It grows in proportion beyond 8 such peers.
WATCH_INTERVAL_MS, WATCHED_AT_FULL_RATE = 500, 8
MAX_HEALTH_PENALTY = 3  # each point adds 50% to our timeouts
PROBE_TURNS = 8  # turns of the event loop that a probe may need, with a new TLS connection


class RoundTrip:
    """A round trip, as the minimum of recent samples: a busy host or a new connection only adds time."""

    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=ROUND_TRIP_WINDOW)

    def __len__(self) -> int:
        return len(self._samples)

    def add(self, sample_ms: float) -> None:
        self._samples.append(sample_ms)

    @property
    def ms(self) -> float | None:
        return min(self._samples) if len(self._samples) >= MIN_ROUND_TRIP_SAMPLES else None


@dataclass(slots=True)
class Link:
    """What our own probes show of one living peer. It starts afresh when the peer restarts or changes address."""

    boot: int
    address: str
    round_trip: RoundTrip = field(default_factory=RoundTrip)
    up: bool = False
    terms: int = 0
    """What the peer's last pong said that its trust lists allow us."""
    probed_ms: float = -math.inf
    jitter: float = 1.0
    """A random factor on the time to the next probe."""


@dataclass(slots=True)
class _Probe:
    """A probe in progress. `reached` has the witnesses' reports, and `askers` are the sites that we witness for."""

    deadline_ms: float
    misses: int = 0
    witnesses: set[str] = field(default_factory=set)
    reached: list[bool] = field(default_factory=list)
    askers: list[str] = field(default_factory=list)


class Prober:
    """Probes every living member, keeps a `Link` to each, and tells the membership table whom to suspect."""

    def __init__(self, members: Members, key: bytes | None, rng: random.Random) -> None:
        self.links: dict[str, Link] = {}
        self.watched: Set[str] = frozenset()
        """The peers that get our requests. They are probed often."""
        self.lag_ms = 0.0
        """How late this site's event loop runs. A probe waits that much longer for each turn that it needs."""
        self._members, self._key, self._rng = members, key, rng
        self._probes: dict[str, _Probe] = {}
        self._pings: dict[int, tuple[str, float]] = {}  # target and time sent, by number, oldest first
        self._number = rng.getrandbits(24)
        self._health_penalty = 0

    @property
    def timeout_factor(self) -> float:
        """Lifeguard's local health multiplier, which scales the timeouts of probes and suspicions."""
        return 1 + self._health_penalty / 2

    def lower_local_health(self) -> None:
        """Note a sign that this site is the slow one. Each pong that arrives undoes one such sign."""
        self._health_penalty = min(MAX_HEALTH_PENALTY, self._health_penalty + 1)

    def forget_probes(self) -> None:
        """Discard the probes in progress after this process was suspended: they would only measure the suspension."""
        self._probes.clear()
        self._pings.clear()
        self._health_penalty = MAX_HEALTH_PENALTY

    def sync_link(self, name: str) -> None:
        """Create, reset or drop the link to a site, to match the site's entry in the membership table."""
        member, link = self._members.table.get(name), self.links.get(name)
        if member is None or not member.living:
            self.links.pop(name, None)
            self._probes.pop(name, None)
        elif link is None or (link.boot, link.address) != (member.record.boot, member.record.address):
            self.links[name] = Link(member.record.boot, member.record.address)
            self._probes.pop(name, None)
        elif member.state == "suspect" and not member.confirmed:
            self.probe_soon(name)

    def probe_soon(self, name: str) -> None:
        if name in self.links:
            self.links[name].probed_ms = -math.inf

    def tick(self, now_ms: float) -> list[GossipSend]:
        """Handle the timeouts, and start the probes that are due."""
        while self._pings and now_ms - self._pings[oldest := next(iter(self._pings))][1] > timing.LATE_PONG_MS:
            del self._pings[oldest]
        out = []
        for name in [name for name, probe in self._probes.items() if probe.deadline_ms <= now_ms]:
            out += self._on_timeout(name, now_ms)
        return out + [self._begin(name, now_ms) for name in self._due(now_ms)]

    def on_pong(self, sender: str, pong: Pong, now_ms: float) -> list[GossipSend]:
        target, sent_ms = self._pings.get(pong.number, (None, 0.0))
        link = self.links.get(sender)
        if target != sender or link is None:
            return []
        del self._pings[pong.number]
        if not self.lag_ms or link.round_trip.ms is None:
            link.round_trip.add(now_ms - sent_ms)
        link.up, link.terms = True, pong.terms
        self._members.changed.add(sender)
        self._health_penalty = max(0, self._health_penalty - 1)
        probe = self._probes.pop(sender, None)
        return [GossipSend(asker, Witness(sender, reached=True)) for asker in probe.askers] if probe else []

    def on_ping_for(self, sender: str, request: PingFor, now_ms: float) -> list[GossipSend]:
        """Act as a witness: probe the target for the sender, or let the sender share a probe in progress."""
        probe = self._probes.get(request.target)
        if request.target not in self.links or (probe and probe.misses > 1):
            return [GossipSend(sender, Witness(request.target, reached=False))]
        out = [] if probe else [self._begin(request.target, now_ms)]
        askers = self._probes[request.target].askers
        if len(askers) < MAX_ASKERS:
            askers.append(sender)
        return out

    def on_witness(self, sender: str, witness: Witness) -> None:
        probe = self._probes.get(witness.target)
        if probe and sender in probe.witnesses and len(probe.reached) < 2 * WITNESSES:
            probe.reached.append(witness.reached)

    def _due(self, now_ms: float) -> list[str]:
        """Return the peers to probe now: first those that get our requests, then the most overdue."""
        peers = len(self.links)
        watched_ms = WATCH_INTERVAL_MS * max(1.0, len(self.watched) / WATCHED_AT_FULL_RATE)
        down_ms, idle_ms = max(500.0, peers * 20.0), timing.idle_probe_interval_ms(peers)
        due = []
        for name, link in self.links.items():
            if name in self._probes:
                continue
            if not link.up:
                interval_ms = down_ms
            elif len(link.round_trip) < WARM_UP_SAMPLES and not self.lag_ms:
                interval_ms = 0.0
            else:
                interval_ms = min(watched_ms, idle_ms) if name in self.watched else idle_ms
            if (due_ms := link.probed_ms + interval_ms * link.jitter) <= now_ms:
                due.append((name not in self.watched, due_ms, link.jitter, name))
        return [entry[-1] for entry in heapq.nsmallest(PROBES_PER_TICK, due)]

    def _begin(self, name: str, now_ms: float) -> GossipSend:
        link = self.links[name]
        link.probed_ms, link.jitter = now_ms, self._rng.uniform(0.5, 1)
        self._probes[name] = _Probe(now_ms + self._timeout_ms(name))
        return self._ping(name, now_ms)

    def _ping(self, name: str, now_ms: float) -> GossipSend:
        self._number += 1
        self._pings[self._number] = (name, now_ms)
        return GossipSend(name, Ping(self._number, self._members.stamps[name], self._key))

    def _timeout_ms(self, name: str) -> float:
        return self.timeout_factor * timing.probe_timeout_ms(self.links[name].round_trip.ms) + PROBE_TURNS * self.lag_ms

    def _on_timeout(self, name: str, now_ms: float) -> list[GossipSend]:
        """Take a probe to its next stage: ask the witnesses, then mark the link down, then suspect the peer."""
        probe = self._probes[name]
        probe.misses += 1
        if probe.misses == 1:
            others = [other for other, link in self.links.items() if link.up and other != name]
            witnesses = self._rng.sample(others, min(WITNESSES, len(others)))
            probe.witnesses, probe.deadline_ms = set(witnesses), now_ms + self._timeout_ms(name)
            return [self._ping(name, now_ms), *(GossipSend(witness, PingFor(name)) for witness in witnesses)]
        if probe.misses == 2:
            self.links[name].up = False
            self._members.changed.add(name)
            probe.deadline_ms = now_ms + (0 if any(probe.reached) else WITNESS_WAIT_MS)
            return [GossipSend(asker, Witness(name, reached=False)) for asker in probe.askers]
        del self._probes[name]
        if probe.witnesses and not probe.reached:  # no witness replied at all, so the fault may be ours
            self.lower_local_health()
        if not any(probe.reached):
            self._members.suspect(name, now_ms)
        return []
