"""A site's control plane: gossip and every service's coordinator, joined by the peer protocol's codec.

Gossip keeps the list of members, measures round trips, and spreads one *record* for each site. This module fills this
site's record with the state of its services, and passes peers' records on to those services. It also routes the
messages of MinE, the algorithm in which pairs of sites divide their load anew, to each service's coordinator.

There is no I/O here, so the daemon and the simulator drive the same code. They call `measure` with the data plane's
counters, `receive` with a peer's message, and `tick` at `deadline_ms`. Each takes the time, and returns packets to
send.
"""

import math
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
from node.control.lag import LoopLag
from node.control.service import ServiceControl
from node.control.services import ServiceControls
from node.peer import codec
from node.peer.codec import MAX_MESSAGES, Envelope, ForService, GossipPayload, Refused, ServiceList, ServiceListRequest
from node.peer.publishing import PayloadSummary, Publisher


class Packet(NamedTuple):
    """An encoded envelope, and where to send it."""

    name: str | None
    """The receiving site. None for a seed (an address in `join`), whose name is not known yet."""
    address: str
    body: bytes


class _Send(NamedTuple):
    name: str
    message: codec.Message


class ControlPlane:
    """One site's gossip and services.

    With a `secret`, it signs its record and verifies those of others. The transport must then authenticate senders.
    """

    def __init__(self, config: Config, rng: random.Random, now_ms: float, secret: bytes | None = None) -> None:
        self.config = config
        self._signer = Signer(secret, config.cluster) if secret else None
        self.payloads: dict[str, GossipPayload] = {}
        """The decoded payload of each member's latest record."""
        self.lag = LoopLag()
        """The daemon feeds it."""
        boot = rng.getrandbits(32)
        self.default = ServiceControl(DEFAULT, config, boot, rng, now_ms)
        self.services = ServiceControls(self.default, rng)
        self._publisher = Publisher(self._summaries(), now_ms)
        address = str(config.peer_advertise or config.peer_listen)
        identity = Identity(config.name, address, boot, self._encoded_payload(), now_ms, self._signer)
        self.gossip = Gossip(identity, self.default.permissions_for, rng, now_ms)
        self._displaced = False
        """True while an older site has this site's name. This one then uses no peers."""
        self.reconfigure(config, now_ms)

    @property
    def deadline_ms(self) -> float:
        """When `tick` must next be called."""
        return min(self.gossip.deadline_ms, *[service.coordinator.deadline_ms for service in self.services.awake])

    def reconfigure(self, config: Config, now_ms: float) -> None:
        self.services.reconfigure(config, now_ms)
        self.config = config
        self.gossip.seeds = [str(seed) for seed in config.join]
        self.gossip.ban(config.trust.banned)
        self._sync_with_gossip(now_ms, self.payloads)

    def measure(self, readings: Mapping[str, Counters], now_ms: float) -> list[Packet]:
        """Take the data plane's counters by service, and publish a new record if one is due. Expected every 100 ms."""
        self.gossip.prober.lag_ms = self.lag.notable_ms
        self.services.measure(readings, now_ms, self.lag.notable_ms)
        self._sync_with_gossip(now_ms)
        self.gossip.prober.watched = set().union(*(service.watched for service in self.services.awake))
        packets = self._packets(_Send(name, ServiceListRequest()) for name in self.services.peer_lists.due(now_ms))
        availability = self._publisher.availability
        noise = {service.name: service.estimate.noise for service in self.services.awake}
        if self._publisher.due(self._summaries(), noise, self.gossip.sites, now_ms):
            self.gossip.identity.publish(self._encoded_payload(), now_ms)
            if availability != self._publisher.availability:
                packets += self._tell_neighbours(now_ms)
        return packets

    def tick(self, now_ms: float) -> list[Packet]:
        """Run the timers of gossip, or of one coordinator. If more are due, `deadline_ms` stays in the past.

        Doing only one at a time keeps each call short, since it holds up the requests on the same event loop.
        """
        if now_ms < self.gossip.deadline_ms:
            service = min(self.services.awake, key=lambda each: each.coordinator.deadline_ms)
            return self._packets(_wrapped(service, service.coordinator.tick(now_ms)))
        sends = self.gossip.tick(now_ms)
        self._sync_with_gossip(now_ms)
        return self._packets(sends)

    def receive(
        self, body: bytes, now_ms: float, certified: str | None = None, dialled: str | None = None
    ) -> tuple[bytes | None, list[Packet]]:
        """Act on a peer's envelope. Returns the reply, if any, and further packets. Raises Refused, with no effect.

        `certified` is the sender's name, if the transport knows it. If `body` is itself a reply, `dialled` is the
        address that it came from, and any reply to it is returned as a packet to that address.
        """
        envelope = codec.decode(body)
        self._check_addressing(envelope, certified)
        sender = envelope.sender
        if (sender, envelope.boot) == (self.config.name, self.gossip.identity.record.boot):
            return None, []  # our own address is among the seeds
        # Decode every payload first, so that a bad one refuses the whole envelope.
        news = {record.payload: codec.decode_payload(record.payload) for record in self._new_records(envelope)}
        sends: list[membership.GossipSend | _Send] = []
        for message in envelope.messages:
            if isinstance(message, membership.Message):
                sends += self.gossip.receive(sender, message, now_ms)
                self._sync_with_gossip(now_ms, news=news)
            # Other messages count only from a known peer, and from the start of it that gossip knows.
            elif (peer := self.default.view.peers.get(sender)) and peer.report.epoch == envelope.boot:
                sends += self._receive_from_peer(sender, envelope.boot, message, now_ms)
        replies = [send.message for send in sends if send.name == sender]
        reply = self._encode(sender, replies) if replies else None
        others = self._packets(send for send in sends if send.name != sender)
        return (None, [Packet(sender, dialled, reply), *others]) if reply and dialled else (reply, others)

    def _receive_from_peer(
        self,
        sender: str,
        boot: int,
        message: mine.Message | ForService | ServiceListRequest | ServiceList,
        now_ms: float,
    ) -> list[_Send]:
        match message:
            case ServiceListRequest():
                return [_Send(sender, self.services.list_for(sender))]
            case ServiceList():
                self.services.peer_lists.store(sender, boot, message)
                self._sync_with_gossip(now_ms, [sender])
                return []
            case ForService():
                service = self.services.get(message.service)
                if service is None or not service.awake or sender not in service.contacts:
                    return []
                receive = service.coordinator.receive
                return _wrapped(service, [send for each in message.messages for send in receive(sender, each, now_ms)])
        return _wrapped(self.default, self.default.coordinator.receive(sender, message, now_ms))

    def leave(self, now_ms: float) -> list[Packet]:
        """Announce that this site is shutting down."""
        self.gossip.identity.leave(now_ms)
        return self._tell_neighbours(now_ms)

    def payload(self) -> GossipPayload:
        """What this site would publish in its record now."""
        named = {service.name: service.state() for service in self.services.awake[1:]}
        return GossipPayload(
            **self.default.state()._asdict(),
            relay_address=str(self.config.relay_advertise or self.config.relay_listen),
            permissions_version=self.services.permissions_version,
            services=named if len(self.services) > 1 else None,
        )

    def _encoded_payload(self) -> bytes:
        return codec.encode_payload(self.payload(), to_be_signed=self._signer is not None)

    def _summaries(self) -> dict[str, PayloadSummary]:
        return {service.name: service.summary(self.services.permissions_version) for service in self.services.awake}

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

    def _sync_with_gossip(
        self, now_ms: float, also: Iterable[str] = (), news: dict[bytes, GossipPayload] | None = None
    ) -> None:
        """Tell the services about the members that gossip has changed, and about those in `also`.

        `news` maps the payloads of records that have just arrived to their decoded form.
        """
        if self._displaced != bool(self.gossip.identity.rival):
            self._displaced = not self._displaced
            also = self.payloads
        updated: dict[ServiceControl, None] = {}  # an ordered set
        for name in (*self.gossip.take_changes(), *sorted(also)):
            member, old = self.gossip.members.table.get(name), self.payloads.get(name)
            if member is None:
                self.payloads.pop(name, None)
            elif news and (payload := news.get(member.record.payload)):
                self.payloads[name] = payload
                if old and old.permissions_version != payload.permissions_version:
                    self.gossip.prober.probe_soon(name)  # the pong carries the default service's permissions
            link = self.gossip.prober.links.get(name)
            if link is None or member is None or self._displaced:
                concerned = self.services.remove_peer(name, now_ms)
            else:
                new = self.payloads[name]
                concerned = self.services.update_peer(name, link, old, new, member.written_at_ms, now_ms)
            updated.update(dict.fromkeys(concerned))
        self.services.repair_plans(updated, now_ms)

    def _tell_neighbours(self, now_ms: float) -> list[Packet]:
        """Send this site's record straight to a few peers: first those that relay here, and then the nearest."""
        senders = {origin for service in self.services.awake for origin in service.view.inflows.flows()}
        peers = self.default.view.peers
        names = sorted(peers, key=lambda name: (name not in senders, peers[name].round_trip_ms or math.inf))
        return self._packets(self.gossip.tell(names, now_ms))

    def _packets(self, sends: Iterable[membership.GossipSend | _Send]) -> list[Packet]:
        """Batch messages into one packet for each receiver."""
        batches: dict[tuple[str | None, str], list[codec.Message]] = {}
        for send in sends:
            address = send.address if isinstance(send, membership.GossipSend) else None
            if send.name is not None:
                address = self._peer_address(send.name, address)
            if address:
                batches.setdefault((send.name, address), []).append(send.message)
        return [Packet(name, address, self._encode(name, messages)) for (name, address), messages in batches.items()]

    def _peer_address(self, name: str, known: str | None) -> str | None:
        """Where to reach a site: the config's override, or else `known`, or else the address in its record."""
        override, member = self.config.peers.get(name), self.gossip.members.table.get(name)
        if override and override.peer_address and name != self.config.name:
            return str(override.peer_address)
        return known or (member.record.address if member else None)

    def _encode(self, to: str | None, messages: list[codec.Message]) -> bytes:
        boot = self.gossip.identity.record.boot
        batch = tuple(messages[:MAX_MESSAGES])
        return codec.encode(Envelope(self.config.cluster, self.config.name, boot, to, batch))


def _wrapped(service: ServiceControl, sends: Iterable[mine.Send]) -> list[_Send]:
    """Label a coordinator's messages with its service. Those of the default service travel bare."""
    if service.name == DEFAULT:
        return [_Send(*send) for send in sends]
    return [_Send(name, ForService(service.name, (message,))) for name, message in sends]
