"""A site's control plane, without I/O: gossip and each service's coordinator, joined by the codec.

The daemon and the simulator both drive this. Each call takes the time and returns packets to send.
"""

import math
import random
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import coordinator.protocol.messages as mine
import gossip.messages as membership
from coordinator.estimation.counters import Counters
from gossip.core import Gossip
from gossip.identity import Identity
from gossip.signing import Signer
from node.config import Config
from node.config.services import DEFAULT
from node.control.catalogues import Catalogues
from node.control.local import Phase
from node.control.service import Contact, Service
from node.peer import codec
from node.peer.codec import Envelope, GossipPayload, Refused
from node.peer.publishing import PayloadSummary, Publisher
from node.peer.service_messages import MAX_MESSAGES, AskCatalogue, Catalogue, ForService

READ_SLEEPERS_MS = 1000  # only to notice that their backends have failed


class Packet(NamedTuple):
    name: str | None
    """None for a seed."""
    address: str
    body: bytes


class _Send(NamedTuple):
    name: str
    message: codec.Message


class Site:
    def __init__(self, config: Config, rng: random.Random, now_ms: float, secret: bytes | None = None) -> None:
        """With a `secret` it signs its record and checks those of others. The transport must then vouch for names."""
        self.config = config
        self._signer = Signer(secret, config.cluster) if secret else None
        self.phase: Phase = "serving"
        self.payloads: dict[str, GossipPayload] = {}
        self._rng = rng
        self._terms_version = 0
        self._drained: set[str] = set()
        self._catalogues = Catalogues()
        self._reach: dict[str, object] = {}
        """For each peer, all that a sleeping service needs to know of it."""
        self._read_sleepers_ms, self._turn = now_ms, 0
        self.last_read: Collection[str] = (DEFAULT,)
        boot = rng.getrandbits(32)
        self.default = Service(DEFAULT, config, boot, rng, now_ms)
        self.services = {DEFAULT: self.default}
        self.awake = [self.default]
        """The services that are in the gossip record. The default one always is."""
        self._publisher = Publisher(self._summaries(), now_ms)
        address = str(config.peer_advertise or config.peer_listen)
        identity = Identity(config.name, address, boot, self._encoded_payload(), now_ms, self._signer)
        self.gossip = Gossip(identity, self.default.terms_for, rng, now_ms)
        self._displaced = False
        self.reconfigure(config, now_ms)

    @property
    def deadline_ms(self) -> float:
        return min(self.gossip.deadline_ms, *[service.coordinator.deadline_ms for service in self.awake])

    def reconfigure(self, config: Config, now_ms: float) -> None:
        configs, offered = config.by_service(), self._offered()
        # A service that comes back has a new epoch, so that its row's versions may start again.
        self.services = {
            name: self.services.get(name) or Service(name, each, self._rng.getrandbits(32), self._rng, now_ms)
            for name, each in configs.items()
        }
        for name, service in self.services.items():
            service.reconfigure(configs[name])
        self._terms_version += offered != self._offered()
        self.config = config
        self.gossip.seeds = [str(seed) for seed in config.join]
        self.gossip.ban(config.trust.banned)
        self._drained.intersection_update(configs)
        self._pass_on_phase()
        self._list_awake()
        self._reach.clear()
        self._absorb(now_ms, self.payloads)

    def set_phase(self, phase: Phase, service: str | None = None) -> None:
        """Of one service, or of the site. Putting the site back in service does so for every service."""
        if service is None:
            self.phase = phase
            if phase == "serving":
                self._drained.clear()
        elif phase == "serving":
            self._drained.discard(service)
        else:
            self._drained.add(service)
        self._pass_on_phase()

    def _pass_on_phase(self) -> None:
        for name, each in self.services.items():
            each.phase = "draining" if self.phase == "serving" and name in self._drained else self.phase
        self._read_sleepers_ms = -math.inf

    def to_read(self, in_use: Collection[str], now_ms: float) -> list[str]:
        """The services whose counters `measure` wants now, given those that the data plane has seen `in_use`."""
        if now_ms >= self._read_sleepers_ms:
            self._read_sleepers_ms = now_ms + READ_SLEEPERS_MS
            return list(self.services)
        # Named services take turns, in two halves. The processor time of a service is mostly that of its readings.
        self._turn ^= 1
        woken = [name for name in in_use if not self.services[name].awake and name != DEFAULT]
        return [DEFAULT, *(service.name for service in self.awake[1 + self._turn :: 2]), *woken]

    def measure(self, readings: Mapping[str, Counters], now_ms: float) -> list[Packet]:
        """Take readings of the data plane. Expected about ten times a second."""
        self.last_read = readings.keys()
        for name, counters in readings.items():
            self.services[name].measure(counters, now_ms)
        self._list_awake()
        self._absorb(now_ms)
        self.gossip.prober.watched = set().union(*(service.watched for service in self.awake))
        questions = self._packets(_Send(name, AskCatalogue()) for name in self._catalogues.due(now_ms))
        standing = self._publisher.standing
        noise = {service.name: service.estimate.noise for service in self.awake}
        if not self._publisher.due(self._summaries(), noise, self.gossip.sites, now_ms):
            return questions
        self.gossip.identity.publish(self._encoded_payload(), now_ms)
        return questions + (self._tell_neighbours(now_ms) if standing != self._publisher.standing else [])

    def tick(self, now_ms: float) -> list[Packet]:
        """One core's turn, to keep the step short. If more are due, the deadline stays in the past."""
        if now_ms < self.gossip.deadline_ms:
            service = min(self.awake, key=lambda each: each.coordinator.deadline_ms)
            return self._packets(_wrapped(service, service.coordinator.tick(now_ms)))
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
        sends: list[membership.Send | _Send] = []
        for message in envelope.messages:
            if isinstance(message, membership.Message):
                sends += self.gossip.receive(sender, message, now_ms)
                self._absorb(now_ms, news=news)
            elif (peer := self.default.view.peers.get(sender)) and peer.report.epoch == envelope.boot:
                sends += self._receive_from_peer(sender, envelope.boot, message, now_ms)
        replies = [send.message for send in sends if send.name == sender]
        reply = self._seal(sender, replies) if replies else None
        others = self._packets(send for send in sends if send.name != sender)
        return (None, [Packet(sender, dialled, reply), *others]) if reply and dialled else (reply, others)

    def _receive_from_peer(
        self, sender: str, boot: int, message: mine.Message | ForService | AskCatalogue | Catalogue, now_ms: float
    ) -> list[_Send]:
        match message:
            case AskCatalogue():
                terms = {name: each.terms_for(sender) for name, each in self.services.items() if name != DEFAULT}
                return [_Send(sender, Catalogue(self._terms_version, terms))]
            case Catalogue():
                self._catalogues.take(sender, boot, message)
                self._absorb(now_ms, [sender])
                return []
            case ForService():
                service = self.services.get(message.service)
                if service is None or not service.awake or sender not in service.contacts:
                    return []
                sends = [
                    send for each in message.messages for send in service.coordinator.receive(sender, each, now_ms)
                ]
                return _wrapped(service, sends)
        return _wrapped(self.default, self.default.coordinator.receive(sender, message, now_ms))

    def leave(self, now_ms: float) -> list[Packet]:
        self.gossip.identity.leave(now_ms)
        return self._tell_neighbours(now_ms)

    def payload(self) -> GossipPayload:
        named = {service.name: service.state() for service in self.awake[1:]}
        return GossipPayload(
            **self.default.state()._asdict(),
            relay_address=str(self.config.relay_advertise or self.config.relay_listen),
            terms_version=self._terms_version,
            services=named if len(self.services) > 1 else None,
        )

    def _encoded_payload(self) -> bytes:
        return codec.encode_payload(self.payload(), to_be_signed=self._signer is not None)

    def _offered(self) -> dict[str, object]:
        return {name: (each.is_hosted, each.config.trust) for name, each in self.services.items()}

    def _summaries(self) -> dict[str, PayloadSummary]:
        return {service.name: service.summary(self._terms_version) for service in self.awake}

    def _list_awake(self) -> None:
        self.awake = [each for each in self.services.values() if each.awake or each is self.default]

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
        return [record for record in records if self.gossip.members.is_news(record)]

    def _absorb(self, now_ms: float, also: Iterable[str] = (), news: dict[bytes, GossipPayload] | None = None) -> None:
        """Pass on to the services what gossip has learnt."""
        if self._displaced != bool(self.gossip.identity.rival):
            self._displaced, also = not self._displaced, self.payloads
        told: dict[Service, None] = {}  # an ordered set
        for name in (*self.gossip.take_changes(), *sorted(also)):
            member, old = self.gossip.members.table.get(name), self.payloads.get(name)
            if member is None:
                self.payloads.pop(name, None)
            elif news and (payload := news.get(member.record.payload)):
                self.payloads[name] = payload
                if old and old.terms_version != payload.terms_version:
                    self.gossip.prober.probe_soon(name)
            told.update(dict.fromkeys(self._introduce(name, old, now_ms)))
        for service in told:
            service.coordinator.repair(now_ms)
            if service.awake and service not in self.awake:
                self._list_awake()

    def _introduce(self, name: str, old: GossipPayload | None, now_ms: float) -> Iterable[Service]:
        """Tell of this peer the services that its change concerns, which are returned."""
        link = self.gossip.prober.links.get(name)
        if link is None or self._displaced:
            self._reach.pop(name, None)
            self._catalogues.expect(name, None, now_ms)
            for service in self.services.values():
                service.see(name, None, now_ms)
            return self.services.values()
        payload, written_at_ms = self.payloads[name], self.gossip.members.table[name].written_at_ms
        round_trip_ms = link.round_trip.ms if link.up else None
        self.default.see(name, Contact(payload.default, round_trip_ms, link.terms, written_at_ms), now_ms)
        if len(self.services) == 1:
            return (self.default,)
        self._catalogues.expect(name, None if payload.services is None else (link.boot, payload.terms_version), now_ms)
        states, terms = payload.services or {}, self._catalogues.terms(name)
        reach = round_trip_ms is not None, payload.relay_address, terms
        concerned = list(self.services)
        if self._reach.get(name) == reach:
            concerned = [*(each.name for each in self.awake), *states, *((old and old.services) or ())]
        self._reach[name] = reach
        services = [self.services[each] for each in dict.fromkeys(concerned) if each in self.services]
        for service in services[1:]:
            contact = None
            if service.name in terms:
                contact = Contact(states.get(service.name), round_trip_ms, terms[service.name], written_at_ms)
            service.see(name, contact, now_ms)
        return services

    def _tell_neighbours(self, now_ms: float) -> list[Packet]:
        """Those who send here come first, then the nearest, who are likeliest to start."""
        senders = {origin for service in self.awake for origin in service.view.inflows.stakes()}
        peers = self.default.view.peers
        names = sorted(peers, key=lambda name: (name not in senders, peers[name].round_trip_ms or 1e9))
        return self._packets(self.gossip.tell(names, now_ms))

    def _packets(self, sends: Iterable[membership.Send | _Send]) -> list[Packet]:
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
        batch = tuple(messages[:MAX_MESSAGES])
        return codec.encode(Envelope(self.config.cluster, self.config.name, boot, to, batch))


def _wrapped(service: Service, sends: Iterable[mine.Send]) -> list[_Send]:
    if service.name == DEFAULT:
        return [_Send(*send) for send in sends]
    return [_Send(name, ForService(service.name, (message,))) for name, message in sends]
