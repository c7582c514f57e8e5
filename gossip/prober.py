"""Failure detection and round trips, after SWIM and Lifeguard.

A check of one peer:

    ping -- pong ----------------------------------> the link is up
      `-- timeout: ping again, ask witnesses -- pong --^
            `-- timeout: the link is down -- a witness reached it --> only our link is cut
                  `-- none did ---------------------------------------> suspect the peer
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

WINDOW = 8
MIN_SAMPLES = 2  # the first one includes setting up the connection


class RoundTrip:
    """The least of the latest samples: a busy event loop or a new connection only ever adds time."""

    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=WINDOW)

    def __len__(self) -> int:
        return len(self._samples)

    def add(self, sample_ms: float) -> None:
        self._samples.append(sample_ms)

    @property
    def ms(self) -> float | None:
        return min(self._samples) if len(self._samples) >= MIN_SAMPLES else None


WITNESSES = 3
WITNESS_WAIT_MS = 1500
MAX_ASKERS = 16  # sites for which we witness one peer at a time
PROBES_PER_TICK = 8
WARM_UP_SAMPLES = 3
WATCH_INTERVAL_MS = 500
WATCHED_AT_FULL_RATE = 8
MAX_DOUBT = 3


@dataclass(slots=True)
class Link:
    boot: int
    address: str
    round_trip: RoundTrip = field(default_factory=RoundTrip)
    up: bool = False
    terms: int = 0
    probed_ms: float = -math.inf
    jitter: float = 1.0


@dataclass(slots=True)
class _Check:
    deadline_ms: float
    misses: int = 0
    witnesses: set[str] = field(default_factory=set)
    testimony: list[bool] = field(default_factory=list)
    askers: list[str] = field(default_factory=list)


class Prober:
    def __init__(self, members: Members, key: bytes | None, rng: random.Random) -> None:
        self.links: dict[str, Link] = {}
        self.watched: Set[str] = frozenset()
        """The peers that get our requests. They are probed often."""
        self._members, self._key, self._rng = members, key, rng
        self._checks: dict[str, _Check] = {}
        self._pings: dict[int, tuple[str, float]] = {}
        self._number = rng.getrandbits(24)
        self._doubt = 0

    @property
    def patience(self) -> float:
        """Lifeguard's local health: a site with reason to doubt itself waits longer before it blames others."""
        return 1 + self._doubt / 2

    def doubt_self(self) -> None:
        self._doubt = min(MAX_DOUBT, self._doubt + 1)

    def forget_probes(self) -> None:
        """After a pause, whatever is outstanding has timed only us."""
        self._checks.clear()
        self._pings.clear()
        self._doubt = MAX_DOUBT

    def follow(self, name: str) -> None:
        """Bring a link in line with its member."""
        member, link = self._members.table.get(name), self.links.get(name)
        if member is None or not member.living:
            self.links.pop(name, None)
            self._checks.pop(name, None)
        elif link is None or (link.boot, link.address) != (member.record.boot, member.record.address):
            self.links[name] = Link(member.record.boot, member.record.address)
            self._checks.pop(name, None)
        elif member.state == "suspect" and not member.confirmed:
            self.probe_soon(name)

    def probe_soon(self, name: str) -> None:
        if name in self.links:
            self.links[name].probed_ms = -math.inf

    def tick(self, now_ms: float) -> list[GossipSend]:
        while self._pings and now_ms - self._pings[oldest := next(iter(self._pings))][1] > timing.LATE_PONG_MS:
            del self._pings[oldest]
        out = []
        for name in [name for name, check in self._checks.items() if check.deadline_ms <= now_ms]:
            out += self._on_timeout(name, now_ms)
        return out + [self._begin(name, now_ms) for name in self._due(now_ms)]

    def on_pong(self, sender: str, pong: Pong, now_ms: float) -> list[GossipSend]:
        target, sent_ms = self._pings.get(pong.number, (None, 0.0))
        link = self.links.get(sender)
        if target != sender or link is None:
            return []
        del self._pings[pong.number]
        link.round_trip.add(now_ms - sent_ms)
        link.up, link.terms = True, pong.terms
        self._members.changed.add(sender)
        self._doubt = max(0, self._doubt - 1)
        check = self._checks.pop(sender, None)
        return [GossipSend(asker, Witness(sender, reached=True)) for asker in check.askers] if check else []

    def on_ping_for(self, sender: str, request: PingFor, now_ms: float) -> list[GossipSend]:
        check = self._checks.get(request.target)
        if request.target not in self.links or (check and check.misses > 1):
            return [GossipSend(sender, Witness(request.target, reached=False))]
        out = [] if check else [self._begin(request.target, now_ms)]
        askers = self._checks[request.target].askers
        if len(askers) < MAX_ASKERS:
            askers.append(sender)
        return out

    def on_witness(self, sender: str, witness: Witness) -> None:
        check = self._checks.get(witness.target)
        if check and sender in check.witnesses and len(check.testimony) < 2 * WITNESSES:
            check.testimony.append(witness.reached)

    def _due(self, now_ms: float) -> list[str]:
        peers = len(self.links)
        watched_ms = WATCH_INTERVAL_MS * max(1.0, len(self.watched) / WATCHED_AT_FULL_RATE)
        down_ms, idle_ms = max(500.0, peers * 20.0), timing.idle_probe_interval_ms(peers)
        due = []
        for name, link in self.links.items():
            if name in self._checks:
                continue
            if not link.up:
                interval_ms = down_ms
            elif len(link.round_trip) < WARM_UP_SAMPLES:
                interval_ms = 0.0
            else:
                interval_ms = min(watched_ms, idle_ms) if name in self.watched else idle_ms
            if (due_ms := link.probed_ms + interval_ms * link.jitter) <= now_ms:
                due.append((name not in self.watched, due_ms, link.jitter, name))
        return [entry[-1] for entry in heapq.nsmallest(PROBES_PER_TICK, due)]

    def _begin(self, name: str, now_ms: float) -> GossipSend:
        link = self.links[name]
        link.probed_ms, link.jitter = now_ms, self._rng.uniform(0.5, 1)
        self._checks[name] = _Check(now_ms + self._timeout_ms(name))
        return self._ping(name, now_ms)

    def _ping(self, name: str, now_ms: float) -> GossipSend:
        self._number += 1
        self._pings[self._number] = (name, now_ms)
        return GossipSend(name, Ping(self._number, self._members.stamps[name], self._key))

    def _timeout_ms(self, name: str) -> float:
        return self.patience * timing.probe_timeout_ms(self.links[name].round_trip.ms)

    def _on_timeout(self, name: str, now_ms: float) -> list[GossipSend]:
        check = self._checks[name]
        check.misses += 1
        if check.misses == 1:
            others = [other for other, link in self.links.items() if link.up and other != name]
            witnesses = self._rng.sample(others, min(WITNESSES, len(others)))
            check.witnesses, check.deadline_ms = set(witnesses), now_ms + self._timeout_ms(name)
            return [self._ping(name, now_ms), *(GossipSend(witness, PingFor(name)) for witness in witnesses)]
        if check.misses == 2:
            self.links[name].up = False
            self._members.changed.add(name)
            check.deadline_ms = now_ms + (0 if any(check.testimony) else WITNESS_WAIT_MS)
            return [GossipSend(asker, Witness(name, reached=False)) for asker in check.askers]
        del self._checks[name]
        if check.witnesses and not check.testimony:
            self.doubt_self()
        if not any(check.testimony):
            self._members.suspect(name, now_ms)
        return []
