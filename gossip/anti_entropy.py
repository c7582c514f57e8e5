"""Spreads the sites' records by push-pull anti-entropy, in the style of Scuttlebutt.

Each site writes one record, whose *stamp* is its version number. Every gossip interval, a site A picks a random site B:

    A -> B   Digest   the stamp of every record that A holds
    B -> A   Delta    the records that B has newer, and the names of those that B wants
    A -> B   Delta    the wanted records

To keep a digest small, it normally carries no names, only a hash of the sorted names of the living sites, the *roster*.
If B's roster differs, B replies with a digest of its own that does carry names, and the roles swap.
"""

import hashlib
import random

from gossip.identity import Identity
from gossip.members import Members
from gossip.messages import Delta, Digest, Record, claims_alive

# These keep the work of receiving one message to a millisecond or two.
RECORDS_PER_MESSAGE = 32
PAYLOAD_BYTES_PER_MESSAGE = 12_000


class AntiEntropy:
    """Builds digests, and the replies to them. `core.Gossip` merges the records that arrive."""

    def __init__(self, identity: Identity, members: Members, rng: random.Random) -> None:
        self._identity, self._members, self._rng = identity, members, rng
        self._living: list[str] | None = None
        self._roster: tuple[int, list[str]] = (0, [])

    def digest(self) -> Digest:
        roster, names = self._current_roster()
        stamps = self._stamps()
        return Digest(roster, tuple([stamps[name] for name in names]))

    def reply(self, digest: Digest, now_ms: float) -> Digest | Delta | None:
        """Return the reply to a digest, or None if both sites hold the same records."""
        roster, names = self._current_roster()
        ours = self._stamps()
        if digest.names is None and digest.roster != roster:
            return Digest(roster, tuple(ours.values()), tuple(ours))
        theirs = dict(zip(names if digest.names is None else digest.names, digest.stamps, strict=False))
        newer, wanted = [], []
        for name, stamp in theirs.items():
            held = ours.get(name)
            if held is None:
                if claims_alive(stamp):
                    wanted.append(name)
            elif held > stamp:
                newer.append(name)
            elif held < stamp:
                wanted.append(name)
        if digest.names is not None:
            newer += [name for name in names if name not in theirs and claims_alive(ours[name])]
        if not newer and not wanted:
            return None
        return Delta(self.records(newer, now_ms), tuple(self._sample(wanted)))

    def records(self, names: list[str], now_ms: float) -> tuple[Record, ...]:
        """Return as many of these sites' records as fit one message. The rest follow in later gossip intervals."""
        records: list[Record] = []
        room = PAYLOAD_BYTES_PER_MESSAGE
        for name in self._sample(names):
            holder = self._identity if name == self._identity.record.name else self._members.table.get(name)
            if holder and room > 0:
                room -= len(holder.record.payload)
                records.append(holder.aged(now_ms))
        return tuple(records)

    def _sample(self, names: list[str]) -> list[str]:
        return self._rng.sample(names, min(len(names), RECORDS_PER_MESSAGE))

    def _stamps(self) -> dict[str, int]:
        own = self._identity.record
        return {**self._members.stamps, own.name: own.stamp}

    def _current_roster(self) -> tuple[int, list[str]]:
        """Return the roster hash and the sorted names behind it. Both are cached until the living sites change."""
        living = self._members.living
        if living is not self._living:
            names = sorted([*living, self._identity.record.name])
            digest = hashlib.blake2b("\n".join(names).encode(), digest_size=7).digest()
            self._living, self._roster = living, (int.from_bytes(digest), names)
        return self._roster
