"""One site's part in the membership protocol: messages and the time go in, messages come out."""

import random
from collections.abc import Callable, Sequence, Set
from itertools import count

from gossip import timing
from gossip.anti_entropy import Spreader
from gossip.identity import Identity
from gossip.members import Members
from gossip.messages import Delta, Digest, GossipSend, Message, Ping, PingFor, Pong, Record, Witness
from gossip.prober import Prober
from gossip.signing import Verifier

SEEDS_AT_ONCE = 3
MAX_TOLD_AT_ONCE = 16


class Gossip:
    def __init__(self, identity: Identity, terms_for: Callable[[str], int], rng: random.Random, now_ms: float) -> None:
        self.identity = identity
        self.members = Members()
        self.prober = Prober(self.members, identity.key, rng)
        self.verifier = Verifier(self.members, self.prober)
        self.seeds: Sequence[str] = ()
        self.deadline_ms = now_ms
        self._spreader = Spreader(identity, self.members, rng)
        self._banned: Set[str] = frozenset()
        self._terms_for, self._rng = terms_for, rng
        self._turns = count(rng.getrandbits(16))
        self._recall_ms = self._last_ms = now_ms
        self._woke_ms = self._slept_ms = 0.0

    @property
    def sites(self) -> int:
        return len(self.members.living) + 1

    def ban(self, names: Set[str]) -> None:
        self._banned = names
        for name in names:
            self.members.forget(name)
            self.prober.follow(name)

    def take_changes(self) -> list[str]:
        """The members whose record, state or link has changed since the last call."""
        changed = sorted(self.members.changed)
        self.members.changed.clear()
        return changed

    def tell(self, names: Sequence[str], now_ms: float) -> list[GossipSend]:
        """Our record, straight to a few sites that should not wait for gossip."""
        news = Delta((self.identity.aged(now_ms),))
        return [] if self.identity.rival else [GossipSend(name, news) for name in names[:MAX_TOLD_AT_ONCE]]

    def tick(self, now_ms: float) -> list[GossipSend]:
        self._notice_pause(now_ms)
        if now_ms < self.deadline_ms:
            return []
        self.deadline_ms = now_ms + timing.gossip_interval_ms(self.sites)
        self.identity.outlast_rival(now_ms)
        if rival := self.identity.rival:
            return [GossipSend(rival.name, Ping(0, 0), rival.address)]
        self.members.expire(now_ms, self.prober.patience)
        self.verifier.audit(now_ms)
        for name in sorted(self.members.changed):
            self.prober.follow(name)
        out = self.prober.tick(now_ms) + self._recall(now_ms)
        if rumour := self.identity.rumour:
            out.append(GossipSend(rumour.name, self._spreader.digest(), rumour.address))
        if self.members.living:
            out.append(GossipSend(self._partner(), self._spreader.digest()))
        return out

    def receive(self, sender: str, message: Message, now_ms: float) -> list[GossipSend]:
        self._notice_pause(now_ms)
        if sender == self.identity.record.name:
            return self._on_namesake(message, now_ms)
        if self.identity.rival:
            return []
        match message:
            case Digest():
                answer = self._spreader.answer(message, now_ms)
                return [GossipSend(sender, answer)] if answer else []
            case Delta():
                for record in message.records:
                    self._merge(record, sender, now_ms)
                records = self._spreader.records(list(message.wanted), now_ms)
                return [GossipSend(sender, Delta(records))] if records else []
            case Ping():
                if self.identity.refute(message.stamp, now_ms):
                    self.prober.doubt_self()
                news = self.identity.aged(now_ms) if self.identity.record.stamp > message.stamp else None
                pong = Pong(message.number, self._terms_for(sender), news, self.identity.key)
                return [GossipSend(sender, pong), *self._learn_key(sender, message.key, now_ms)]
            case Pong():
                out = self._learn_key(sender, message.key, now_ms)
                if message.record:
                    self._merge(message.record, sender, now_ms)
                return out + self.prober.on_pong(sender, message, now_ms)
            case PingFor():
                return self.prober.on_ping_for(sender, message, now_ms)
            case Witness():
                self.prober.on_witness(sender, message)
                return []

    def _on_namesake(self, message: Message, now_ms: float) -> list[GossipSend]:
        self.identity.note_clash(now_ms)
        name = self.identity.record.name
        match message:
            case Ping() if not self.identity.rival:
                return [GossipSend(name, Pong(message.number, 0))]
            case Digest():
                return self.tell([name], now_ms)
            case Delta():
                for record in message.records:
                    self._merge(record, name, now_ms)
        return []

    def _learn_key(self, sender: str, key: bytes | None, now_ms: float) -> list[GossipSend]:
        if self.identity.key is None:  # without TLS a sender's name is only its own claim, and so is its key
            return []
        disowned = self.verifier.learn(sender, key, now_ms)
        return [GossipSend(sender, Delta((disowned,)))] if disowned else []

    def _merge(self, record: Record, sender: str, now_ms: float) -> None:
        if now_ms - self._woke_ms < timing.PAUSE_MS:  # it may have waited in a socket buffer all the while
            record = record._replace(age_ms=record.age_ms + round(self._slept_ms))
        if record.name == self.identity.record.name:
            if self.identity.hear(record, sender == record.name, now_ms):
                self.prober.doubt_self()
        elif (
            record.name not in self._banned
            and self.members.is_news(record)
            and self.verifier.admits(record, sender, now_ms)
            and self.members.merge(record, now_ms)
        ):
            self.prober.follow(record.name)

    def _partner(self) -> str:
        """A random member, with a second draw if our link to the first is down."""
        name = self._rng.choice(self.members.living)
        return name if self.prober.links[name].up else self._rng.choice(self.members.living)

    def _recall(self, now_ms: float) -> list[GossipSend]:
        """Call on seeds and lost members in turn: that is how a site joins, and how a split cluster merges."""
        if now_ms < self._recall_ms:
            return []
        self._recall_ms = now_ms + timing.recall_interval_ms(self.sites)
        turn, digest = next(self._turns), self._spreader.digest()
        seeds = min(len(self.seeds), SEEDS_AT_ONCE if self.sites == 1 else 1)
        out = [GossipSend(None, digest, self.seeds[(turn * seeds + n) % len(self.seeds)]) for n in range(seeds)]
        if gone := [name for name, member in self.members.table.items() if not member.living]:
            out.append(GossipSend(gone[turn % len(gone)], digest))
        if purged := list(self.members.purged.items()):
            name, address = purged[turn % len(purged)]
            out.append(GossipSend(name, digest, address))
        return out

    def _notice_pause(self, now_ms: float) -> None:
        if now_ms - self._last_ms > timing.PAUSE_MS:
            self._woke_ms, self._slept_ms = now_ms, now_ms - self._last_ms
            self.prober.forget_probes()
            self.members.restart_suspicions(now_ms)
        self._last_ms = now_ms
