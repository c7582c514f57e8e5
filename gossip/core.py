"""One site's part in the membership protocol. Messages and the time go in, and messages to send come out.

Each site owns one *record*: its address, its version numbers and an opaque payload with its load report. `Gossip`,
which `node/control/site.py` drives, joins the parts:

    identity.py       writes our own record, and defends it against suspicions and other processes with our name
    members.py        holds the other sites' records and states
    anti_entropy.py   spreads records, in the style of Scuttlebutt
    prober.py         detects failures and measures round trips, after SWIM and Lifeguard
    signing.py        signs records, and decides which to accept
"""

import random
from collections.abc import Callable, Sequence, Set
from itertools import count

from gossip import timing
from gossip.anti_entropy import AntiEntropy
from gossip.identity import Identity
from gossip.members import Members
from gossip.messages import Delta, Digest, GossipSend, Message, Ping, PingFor, Pong, Record, Witness
from gossip.prober import Prober
from gossip.signing import Verifier

SEEDS_WHILE_ALONE = 3  # seeds called at a time by a site that knows no member; others call one
MAX_DIRECT_PUSHES = 16  # sites that `tell` sends to


class Gossip:
    """The membership protocol. `terms_for` gives the trust flags that our pongs carry to the named peer."""

    def __init__(self, identity: Identity, terms_for: Callable[[str], int], rng: random.Random, now_ms: float) -> None:
        self.identity = identity
        self.members = Members()
        self.prober = Prober(self.members, identity.key, rng)
        self.verifier = Verifier(self.members, self.prober)
        self.seeds: Sequence[str] = ()
        self.deadline_ms = now_ms
        """When `tick` is next due."""
        self._anti_entropy = AntiEntropy(identity, self.members, rng)
        self._banned: Set[str] = frozenset()
        self._terms_for, self._rng = terms_for, rng
        self._turns = count(rng.getrandbits(16))
        self._rejoin_ms = self._last_ms = now_ms
        self._woke_ms = self._slept_ms = 0.0

    @property
    def sites(self) -> int:
        """The number of living sites, this one included."""
        return len(self.members.living) + 1

    def ban(self, names: Set[str]) -> None:
        """Set the banned sites: drop them now, and ignore their records from now on."""
        self._banned = names
        for name in names:
            self.members.forget(name)
            self.prober.sync_link(name)

    def take_changes(self) -> list[str]:
        """Return the members whose record, state or link has changed since the last call."""
        changed = sorted(self.members.changed)
        self.members.changed.clear()
        return changed

    def tell(self, names: Sequence[str], now_ms: float) -> list[GossipSend]:
        """Send our record straight to the first few of these sites, which should not have to wait for gossip."""
        news = Delta((self.identity.aged(now_ms),))
        return [] if self.identity.rival else [GossipSend(name, news) for name in names[:MAX_DIRECT_PUSHES]]

    def tick(self, now_ms: float) -> list[GossipSend]:
        """Once each gossip interval, run the timeouts and probes, and send a digest to a random member."""
        self._notice_pause(now_ms)
        if now_ms < self.deadline_ms:
            return []
        self.deadline_ms = now_ms + timing.gossip_interval_ms(self.sites)
        self.identity.expire_rivals(now_ms)
        if rival := self.identity.rival:  # another process holds our name; only watch whether it is still there
            return [GossipSend(rival.name, Ping(0, 0), rival.address)]
        self.members.expire(now_ms, self.prober.timeout_factor)
        self.verifier.audit(now_ms)
        for name in sorted(self.members.changed):
            self.prober.sync_link(name)
        out = self.prober.tick(now_ms) + self._rejoin(now_ms)
        if rumour := self.identity.rumoured_rival:
            out.append(GossipSend(rumour.name, self._anti_entropy.digest(), rumour.address))
        if self.members.living:
            out.append(GossipSend(self._partner(), self._anti_entropy.digest()))
        return out

    def receive(self, sender: str, message: Message, now_ms: float) -> list[GossipSend]:
        """Handle a message, and return the messages to send."""
        self._notice_pause(now_ms)
        if sender == self.identity.record.name:
            return self._on_same_name(message, now_ms)
        if self.identity.rival:
            return []
        match message:
            case Digest():
                reply = self._anti_entropy.reply(message, now_ms)
                return [GossipSend(sender, reply)] if reply else []
            case Delta():
                for record in message.records:
                    self._merge(record, sender, now_ms)
                records = self._anti_entropy.records(list(message.wanted), now_ms)
                return [GossipSend(sender, Delta(records))] if records else []
            case Ping():
                if self.identity.refute(message.stamp, now_ms):
                    self.prober.lower_local_health()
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

    def _on_same_name(self, message: Message, now_ms: float) -> list[GossipSend]:
        """Handle a message from another process that has our name, so that both learn which of them keeps it."""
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
        unsigned = self.verifier.learn(sender, key, now_ms)
        return [GossipSend(sender, Delta((unsigned,)))] if unsigned else []

    def _merge(self, record: Record, sender: str, now_ms: float) -> None:
        if now_ms - self._woke_ms < timing.PAUSE_MS:  # it may have sat in a socket buffer while we were suspended
            record = record._replace(age_ms=record.age_ms + round(self._slept_ms))
        if record.name == self.identity.record.name:
            if self.identity.hear(record, sender == record.name, now_ms):
                self.prober.lower_local_health()
        elif (
            record.name not in self._banned
            and self.members.is_news(record)
            and self.verifier.accepts(record, sender, now_ms)
            and self.members.merge(record, now_ms)
        ):
            self.prober.sync_link(record.name)

    def _partner(self) -> str:
        """Return a random living member, with a second draw if our link to the first is down."""
        name = self._rng.choice(self.members.living)
        return name if self.prober.links[name].up else self._rng.choice(self.members.living)

    def _rejoin(self, now_ms: float) -> list[GossipSend]:
        """Send digests to seeds and lost members in turn. That is how a site joins, and how a split cluster merges."""
        if now_ms < self._rejoin_ms:
            return []
        self._rejoin_ms = now_ms + timing.rejoin_interval_ms(self.sites)
        turn, digest = next(self._turns), self._anti_entropy.digest()
        seeds = min(len(self.seeds), SEEDS_WHILE_ALONE if self.sites == 1 else 1)
        out = [GossipSend(None, digest, self.seeds[(turn * seeds + n) % len(self.seeds)]) for n in range(seeds)]
        if gone := [name for name, member in self.members.table.items() if not member.living]:
            out.append(GossipSend(gone[turn % len(gone)], digest))
        if purged := list(self.members.purged.items()):
            name, address = purged[turn % len(purged)]
            out.append(GossipSend(name, digest, address))
        return out

    def _notice_pause(self, now_ms: float) -> None:
        """Detect that this process was suspended, so that it does not take its own silence for that of its peers."""
        if now_ms - self._last_ms > timing.PAUSE_MS:
            self._woke_ms, self._slept_ms = now_ms, now_ms - self._last_ms
            self.prober.forget_probes()
            self.members.restart_suspicions(now_ms)
        self._last_ms = now_ms
