"""Push-pull gossip: a digest of stamps goes out, and only the records that differ follow."""

import hashlib
import random

from gossip.identity import Identity
from gossip.members import Members
from gossip.messages import Delta, Digest, Record, claims_life

# These keep the work of receiving one message to a millisecond or two.
RECORDS_PER_MESSAGE = 32
PAYLOAD_BYTES_PER_MESSAGE = 12_000


class Spreader:
    def __init__(self, identity: Identity, members: Members, rng: random.Random) -> None:
        self._identity, self._members, self._rng = identity, members, rng
        self._roster_of: list[str] | None = None
        self._roster: tuple[int, list[str]] = (0, [])

    def digest(self) -> Digest:
        roster, names = self._current_roster()
        stamps = self._stamps()
        return Digest(roster, tuple([stamps[name] for name in names]))

    def named_digest(self) -> Digest:
        stamps = self._stamps()
        return Digest(self._current_roster()[0], tuple(stamps.values()), tuple(stamps))

    def answer(self, digest: Digest, now_ms: float) -> Digest | Delta | None:
        roster, names = self._current_roster()
        if digest.names is None and digest.roster != roster:
            return self.named_digest()
        ours = self._stamps()
        theirs = dict(zip(names if digest.names is None else digest.names, digest.stamps, strict=False))
        newer, wanted = [], []
        for name, stamp in theirs.items():
            held = ours.get(name)
            if held is None:
                if claims_life(stamp):
                    wanted.append(name)
            elif held > stamp:
                newer.append(name)
            elif held < stamp:
                wanted.append(name)
        if digest.names is not None:
            newer += [name for name in names if name not in theirs and claims_life(ours[name])]
        if not newer and not wanted:
            return None
        return Delta(self.records(newer, now_ms), tuple(self._some(wanted)))

    def records(self, names: list[str], now_ms: float) -> tuple[Record, ...]:
        """As many of these as fit a message. The rest follows in later exchanges."""
        records: list[Record] = []
        room = PAYLOAD_BYTES_PER_MESSAGE
        for name in self._some(names):
            holder = self._identity if name == self._identity.record.name else self._members.table.get(name)
            if holder and room > 0:
                room -= len(holder.record.payload)
                records.append(holder.aged(now_ms))
        return tuple(records)

    def _some(self, names: list[str]) -> list[str]:
        return self._rng.sample(names, min(len(names), RECORDS_PER_MESSAGE))

    def _stamps(self) -> dict[str, int]:
        own = self._identity.record
        return {**self._members.stamps, own.name: own.stamp}

    def _current_roster(self) -> tuple[int, list[str]]:
        """A hash of the living sites' names, and the names. Sites with equal hashes leave names out of digests."""
        living = self._members.living
        if living is not self._roster_of:
            names = sorted([*living, self._identity.record.name])
            digest = hashlib.blake2b("\n".join(names).encode(), digest_size=7).digest()
            self._roster_of, self._roster = living, (int.from_bytes(digest), names)
        return self._roster
