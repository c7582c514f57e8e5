"""A site's control plane, without I/O: gossip and each service's coordinator, joined by the codec.

The daemon and the simulator both drive this. Each call takes the time and returns packets to send.
"""

import random
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import coordinator.protocol.messages as mine
import gossip.messages as membership
from coordinator.estimation.counters import Counters
from gossip.core import Gossip
from gossip.identity import Identity
from gossip.signing import Signer
from node.config import Config
from node.config.services import DEFAULT
from node.control.service import ServiceControl
from node.control.services import ServiceControls
from node.peer import codec
from node.peer.codec import MAX_MESSAGES, AskCatalogue, Catalogue, Envelope, ForService, GossipPayload, Refused
from node.peer.publishing import PayloadSummary, Publisher


class Packet(NamedTuple):
    name: str | None
    """None for a seed."""
    address: str
    body: bytes


class _Send(NamedTuple):
    name: str
    message: codec.Message


class ControlPlane:
    def __init__(self, config: Config, rng: random.Random, now_ms: float, secret: bytes | None = None) -> None:
        """With a `secret` it signs its record and checks those of others. The transport must then vouch for names."""
        self.config = config
        self._signer = Signer(secret, config.cluster) if secret else None
        self.payloads: dict[str, GossipPayload] = {}
        boot = rng.getrandbits(32)
        self.default = ServiceControl(DEFAULT, config, boot, rng, now_ms)
        self.services = ServiceControls(self.default, rng)
        self._publisher = Publisher(self._summaries(), now_ms)
        address = str(config.peer_advertise or config.peer_listen)
        identity = Identity(config.name, address, boot, self._encoded_payload(), now_ms, self._signer)
        self.gossip = Gossip(identity, self.default.terms_for, rng, now_ms)
        self._displaced = False
        self.reconfigure(config, now_ms)

    @property
    def deadline_ms(self) -> float:
        return min(self.gossip.deadline_ms, *[service.coordinator.deadline_ms for service in self.services.awake])

    def reconfigure(self, config: Config, now_ms: float) -> None:
        self.services.reconfigure(config, now_ms)
        self.config = config
        self.gossip.seeds = [str(seed) for seed in config.join]
        self.gossip.ban(config.trust.banned)
        self._absorb(now_ms, self.payloads)

    def measure(self, readings: Mapping[str, Counters], now_ms: float) -> list[Packet]:
        """Take readings of the data plane. Expected about ten times a second."""
        self.services.measure(readings, now_ms)
        self._absorb(now_ms)
        self.gossip.prober.watched = set().union(*(service.watched for service in self.services.awake))
        questions = self._packets(_Send(name, AskCatalogue()) for name in self.services.catalogues.due(now_ms))
        standing = self._publisher.standing
        noise = {service.name: service.estimate.noise for service in self.services.awake}
        if not self._publisher.due(self._summaries(), noise, self.gossip.sites, now_ms):
            return questions
        self.gossip.identity.publish(self._encoded_payload(), now_ms)
        return questions + (self._tell_neighbours(now_ms) if standing != self._publisher.standing else [])

    def tick(self, now_ms: float) -> list[Packet]:
        """One core's turn, to keep the step short. If more are due, the deadline stays in the past."""
        if now_ms < self.gossip.deadline_ms:
            service = min(self.services.awake, key=lambda each: each.coordinator.deadline_ms)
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
        sends: list[membership.GossipSend | _Send] = []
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
                return [_Send(sender, self.services.catalogue_for(sender))]
            case Catalogue():
                self.services.catalogues.take(sender, boot, message)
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
        named = {service.name: service.state() for service in self.services.awake[1:]}
        return GossipPayload(
            **self.default.state()._asdict(),
            relay_address=str(self.config.relay_advertise or self.config.relay_listen),
            terms_version=self.services.terms_version,
            services=named if len(self.services) > 1 else None,
        )

    def _encoded_payload(self) -> bytes:
        return codec.encode_payload(self.payload(), to_be_signed=self._signer is not None)

    def _summaries(self) -> dict[str, PayloadSummary]:
        return {service.name: service.summary(self.services.terms_version) for service in self.services.awake}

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
        told: dict[ServiceControl, None] = {}  # an ordered set
        for name in (*self.gossip.take_changes(), *sorted(also)):
            member, old = self.gossip.members.table.get(name), self.payloads.get(name)
            if member is None:
                self.payloads.pop(name, None)
            elif news and (payload := news.get(member.record.payload)):
                self.payloads[name] = payload
                if old and old.terms_version != payload.terms_version:
                    self.gossip.prober.probe_soon(name)
            link = self.gossip.prober.links.get(name)
            if link is None or member is None or self._displaced:
                concerned = self.services.forget(name, now_ms)
            else:
                concerned = self.services.introduce(name, link, old, self.payloads[name], member.written_at_ms, now_ms)
            told.update(dict.fromkeys(concerned))
        self.services.settle(told, now_ms)

    def _tell_neighbours(self, now_ms: float) -> list[Packet]:
        """Those who send here come first, then the nearest, who are likeliest to start."""
        senders = {origin for service in self.services.awake for origin in service.view.inflows.flows()}
        peers = self.default.view.peers
        names = sorted(peers, key=lambda name: (name not in senders, peers[name].round_trip_ms or 1e9))
        return self._packets(self.gossip.tell(names, now_ms))

    def _packets(self, sends: Iterable[membership.GossipSend | _Send]) -> list[Packet]:
        batches: dict[tuple[str | None, str], list[codec.Message]] = {}
        for send in sends:
            address = send.address if isinstance(send, membership.GossipSend) else None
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


def _wrapped(service: ServiceControl, sends: Iterable[mine.Send]) -> list[_Send]:
    if service.name == DEFAULT:
        return [_Send(*send) for send in sends]
    return [_Send(name, ForService(service.name, (message,))) for name, message in sends]
