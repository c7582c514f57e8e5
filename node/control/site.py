"""A site's control plane, without I/O: gossip and the coordinator, joined by the codec.

The daemon and the simulator both drive this. Each call takes the time and returns packets to send.
"""

import random
import statistics
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import coordinator.protocol.messages as mine
import gossip.messages as membership
from coordinator.estimation.counters import Counters, Estimate
from coordinator.estimation.meter import Meter
from coordinator.protocol.core import Coordinator
from coordinator.protocol.view import Local, Peer
from gossip.core import Gossip
from gossip.identity import Identity
from node.config import Config
from node.control.local import Phase, local_state
from node.peer import codec
from node.peer.codec import Envelope, GossipPayload, Refused
from node.peer.publishing import PayloadSummary, Publisher

SERVES, SENDS = 1, 2  # the bits of a pong's terms
CONSULT_EVERY_MS, CONSULTED = 1000, 32  # peers whose evidence on batching is pooled with our own
WATCH_MS = 3000  # a peer is probed often for this long after it last got a request


class Packet(NamedTuple):
    name: str | None
    """None for a seed."""
    address: str
    body: bytes


class Site:
    def __init__(self, config: Config, rng: random.Random, now_ms: float) -> None:
        self.config = config
        self.phase: Phase = "serving"
        self.counters = Counters()
        self.latency_ms: float | None = None
        self.payloads: dict[str, GossipPayload] = {}
        self.meter = Meter(config.backend.concurrency)
        self._terms_version = 0
        self._consult_at_ms = now_ms
        self._used_ms: dict[str, float] = {}
        self._changed_peers: dict[str, None] = {}  # an ordered set
        boot = rng.getrandbits(32)
        self.coordinator = Coordinator(config.name, boot, self._local_state(), rng, now_ms)
        self.view = self.coordinator.view
        self._publisher = Publisher(self._summary(), now_ms)
        address = str(config.peer_advertise or config.peer_listen)
        identity = Identity(config.name, address, boot, codec.encode_payload(self.payload()), now_ms)
        self.gossip = Gossip(identity, self._terms_for, rng, now_ms)
        self._displaced = False
        self.reconfigure(config, now_ms)

    @property
    def deadline_ms(self) -> float:
        return min(self.gossip.deadline_ms, self.coordinator.deadline_ms)

    @property
    def estimate(self) -> Estimate:
        return self.meter.estimate

    @property
    def blames_itself(self) -> bool:
        return self.config.name in self.counters.blamed

    @property
    def blamed(self) -> list[str]:
        """By this site, or by themselves."""
        return sorted({*self.counters.blamed, *(name for name in self.view.peers if self.payloads[name].blamed)})

    def may_relay_to(self, name: str) -> bool:
        """By the trust lists of both, and the data plane's connections. A blamed peer is left only trials."""
        link, counters = self.gossip.prober.links.get(name), self.counters
        return bool(link and link.terms & SERVES) and self.config.trust.sends_to(name) and name not in counters.failing

    def reconfigure(self, config: Config, now_ms: float) -> None:
        if config.backend.concurrency != self.config.backend.concurrency:
            self.meter = Meter(config.backend.concurrency)
        self._terms_version += config.trust != self.config.trust
        self.config = config
        self.gossip.seeds = [str(seed) for seed in config.join]
        self.gossip.ban(config.trust.banned)
        self.view.local = self._local_state()
        self._absorb(now_ms, self.payloads)

    def measure(self, counters: Counters, now_ms: float) -> list[Packet]:
        """Take a reading of the data plane. Expected about ten times a second."""
        before, self.counters = self.counters, counters
        if now_ms >= self._consult_at_ms:
            self._consult_at_ms = now_ms + CONSULT_EVERY_MS
            self.meter.shape.consult(
                self.payloads[name].against_batching for name in islice(self.view.usable, CONSULTED)
            )
        self.meter.update(counters, now_ms, 1000 * self.config.timeouts.queue_s)
        self.view.local = self._local_state()
        self._absorb(
            now_ms, (counters.failing ^ before.failing) | (counters.blamed ^ before.blamed) - {self.config.name}
        )
        self._used_ms = {site: at_ms for site, at_ms in self._used_ms.items() if now_ms - at_ms < WATCH_MS}
        self._used_ms.update((site, now_ms) for site, work in counters.sent.items() if work != before.sent.get(site))
        self.gossip.prober.watched = {*self._used_ms, *self.view.row.shares}
        standing = self._publisher.published.standing
        if not self._publisher.due(self._summary(), self.estimate.noise, self.gossip.sites, now_ms):
            return []
        self.gossip.identity.publish(codec.encode_payload(self.payload()), now_ms)
        return self._tell_neighbours(now_ms) if standing != self._publisher.published.standing else []

    def tick(self, now_ms: float) -> list[Packet]:
        """One core's turn, to keep the step short. If both are due, the deadline stays in the past."""
        if now_ms < self.gossip.deadline_ms:
            return self._packets(self.coordinator.tick(now_ms))
        sends = self.gossip.tick(now_ms)
        self._absorb(now_ms)
        return self._packets(sends)

    def receive(
        self, body: bytes, now_ms: float, certified: str | None = None, dialled: str | None = None
    ) -> tuple[bytes | None, list[Packet]]:
        """The response, if any, and further packets. Raises Refused, with nothing changed.

        `certified` is the sender's name, if the transport knows it. If `body` is itself a response, `dialled` is the
        address that it came from, and the conversation goes on with a packet to there.
        """
        envelope = codec.decode(body)
        self._check_addressing(envelope, certified)
        sender = envelope.sender
        if (sender, envelope.boot) == (self.config.name, self.gossip.identity.record.boot):
            return None, []  # our own address is among the seeds
        news = {record.payload: codec.decode_payload(record.payload) for record in self._new_records(envelope)}
        sends: list[membership.Send | mine.Send] = []
        for message in envelope.messages:
            if isinstance(message, membership.Message):
                sends += self.gossip.receive(sender, message, now_ms)
                self._absorb(now_ms, news=news)
            elif (peer := self.view.peers.get(sender)) and peer.report.epoch == envelope.boot:
                sends += self.coordinator.receive(sender, message, now_ms)
        replies = [send.message for send in sends if send.name == sender]
        reply = self._seal(sender, replies) if replies else None
        others = self._packets(send for send in sends if send.name != sender)
        return (None, [Packet(sender, dialled, reply), *others]) if reply and dialled else (reply, others)

    def leave(self, now_ms: float) -> list[Packet]:
        self.gossip.identity.leave(now_ms)
        return self._tell_neighbours(now_ms)

    def take_changed_peers(self) -> Iterable[str]:
        changed, self._changed_peers = self._changed_peers, {}
        return changed

    def payload(self) -> GossipPayload:
        return GossipPayload(
            report=self.coordinator.report(),
            relay_address=str(self.config.relay_advertise or self.config.relay_listen),
            present=self.counters.in_service + self.counters.queued,
            latency_ms=self.latency_ms,
            measured=self.estimate.service_ms is not None,
            ramping=self.counters.health < 1,
            draining=self.phase != "serving",
            terms_version=self._terms_version,
            blamed=self.blames_itself,
            against_batching=self.meter.shape.against_batching,
        )

    def _check_addressing(self, envelope: Envelope, certified: str | None) -> None:
        config, sender = self.config, envelope.sender
        if certified is not None and sender != certified:
            raise Refused(f"the sender calls itself {sender!r}, but is {certified!r}")
        if envelope.cluster != config.cluster:
            raise Refused(f"{sender!r} is of cluster {envelope.cluster!r}, not of {config.cluster!r}")
        if envelope.to not in (None, config.name):
            raise Refused(f"the message is for {envelope.to!r}, but this site is {config.name!r}")
        if sender in config.trust.banned:
            raise Refused(f"{sender!r} is banned")

    def _new_records(self, envelope: Envelope) -> list[membership.Record]:
        records: list[membership.Record] = []
        for message in envelope.messages:
            if isinstance(message, membership.Delta):
                records += message.records
            elif isinstance(message, membership.Pong) and message.record:
                records.append(message.record)
        return [record for record in records if record.stamp > self.gossip.members.stamps.get(record.name, -1)]

    def _absorb(self, now_ms: float, also: Iterable[str] = (), news: dict[bytes, GossipPayload] | None = None) -> None:
        """Pass on to the coordinator what gossip has learnt."""
        if self._displaced != bool(self.gossip.identity.rival):
            self._displaced, also = not self._displaced, self.payloads
        for name in (*self.gossip.take_changes(), *sorted(also)):
            member, old = self.gossip.members.table.get(name), self.payloads.get(name)
            if member is None:
                self.payloads.pop(name, None)
            elif news and (payload := news.get(member.record.payload)):
                self.payloads[name] = payload
                if old and old.terms_version != payload.terms_version:
                    self.gossip.prober.probe_soon(name)
            self.view.set_peer(name, self._peer(name))
            self._changed_peers[name] = None
        self.coordinator.repair(now_ms)

    def _peer(self, name: str) -> Peer | None:
        link = self.gossip.prober.links.get(name)
        if link is None or self._displaced:
            return None
        return Peer(
            report=self.payloads[name].report,
            round_trip_ms=link.round_trip.ms if link.up else None,
            may_send=self.may_relay_to(name) and name not in self.counters.blamed,
            may_serve=bool(link.terms & SENDS) and self.config.trust.serves(name),
        )

    def _terms_for(self, name: str) -> int:
        return SERVES * self.config.trust.serves(name) + SENDS * self.config.trust.sends_to(name)

    def _local_state(self) -> Local:
        guess_ms = None
        if self.estimate.service_ms is None:
            known = [b.report.model.alone_ms for b in self.payloads.values() if b.measured and not b.ramping]
            guess_ms = statistics.median(known) if known else None
        health = 0.0 if self.blames_itself else self.counters.health
        return local_state(self.config, self.estimate, health, self.phase, guess_ms)

    def _summary(self) -> PayloadSummary:
        local = self.view.local
        return PayloadSummary(
            standing=(local.accepting, self.phase != "serving", self._terms_version),
            shares=self.view.row.shares,
            figures=(local.demand, self.view.load(), local.model.capacity),
            present=self.counters.in_service + self.counters.queued,
        )

    def _tell_neighbours(self, now_ms: float) -> list[Packet]:
        """Those who send here come first, then the nearest, who are likeliest to start."""
        senders, peers = self.view.inflows.stakes(), self.view.peers
        names = sorted(peers, key=lambda name: (name not in senders, peers[name].round_trip_ms or 1e9))
        return self._packets(self.gossip.tell(names, now_ms))

    def _packets(self, sends: Iterable[membership.Send | mine.Send]) -> list[Packet]:
        batches: dict[tuple[str | None, str], list[codec.Message]] = {}
        for send in sends:
            address = send.address if isinstance(send, membership.Send) else None
            if send.name is not None:
                address = self._peer_address(send.name, address)
            if address:
                batches.setdefault((send.name, address), []).append(send.message)
        return [Packet(name, address, self._seal(name, messages)) for (name, address), messages in batches.items()]

    def _peer_address(self, name: str, known: str | None) -> str | None:
        override, member = self.config.peers.get(name), self.gossip.members.table.get(name)
        if override and override.peer_address and name != self.config.name:
            return str(override.peer_address)
        return known or (member.record.address if member else None)

    def _seal(self, to: str | None, messages: list[codec.Message]) -> bytes:
        boot = self.gossip.identity.record.boot
        batch = tuple(messages[: codec.MAX_MESSAGES])
        return codec.encode(Envelope(self.config.cluster, self.config.name, boot, to, batch))
