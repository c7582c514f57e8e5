"""This site's own gossip record, and what the site does when it hears of another record in its name.

Of two records of a site, the one with the greater *stamp* (incarnation, claim, version) wins. To *outbid* a record is
to rewrite ours with a greater incarnation. A record in our name that would win over ours is one of:

- A suspicion of this process. We outbid it, which is SWIM's refutation.
- A record from before a restart, or from a younger process that was given our name. We outbid it.
- A *rival*: a process at another address that has our name and is not clearly younger. It keeps the name, and we stay
  out of the cluster until it falls silent. A rival that we only hear of through a third site may be long dead, so it is
  asked directly first, and outbid if it does not respond.
"""

import math

from gossip import timing
from gossip.messages import MAX_INCARNATION, MAX_UNVERIFIED_INCARNATION, MAX_VERSION, Claim, Record, incarnation_of
from gossip.signing import Signer

CLASH_SHOWN_MS = 10_000  # the warning about two sites with one name lasts this long after the last sign of it


class Identity:
    """The only writer of this site's record. With a `signer`, it signs each version."""

    record: Record

    def __init__(
        self, name: str, address: str, boot: int, payload: bytes, now_ms: float, signer: Signer | None = None
    ) -> None:
        self._signer = signer
        self.key = signer.public.encoded if signer else None
        self.rival: Record | None = None
        """The record of a rival that we have heard from directly."""
        self.rumoured_rival: Record | None = None
        """The record of a rival that we have only heard of through other sites."""
        self._started_ms = self._written_ms = self._rival_heard_ms = self._rumoured_ms = now_ms
        self._clash_ms = -math.inf
        self._write(Record(name, boot, 0, Claim.ALIVE, 0, address, 0, 0, payload), now_ms)

    def aged(self, now_ms: float) -> Record:
        """Return our record with its age brought up to date, to be sent."""
        return self.record._replace(age_ms=round(now_ms - self._written_ms))

    def publish(self, payload: bytes, now_ms: float) -> None:
        """Write a new version of our record with this payload, unless a rival holds the name."""
        if self.record.version == MAX_VERSION:
            self._outbid(self.record.stamp, now_ms)
        if self.rival is None:
            self._write(self.record._replace(version=self.record.version + 1, payload=payload), now_ms)

    def leave(self, now_ms: float) -> None:
        self._write(self.record._replace(claim=Claim.LEFT), now_ms)

    def hear(self, record: Record, first_hand: bool, now_ms: float) -> bool:
        """Handle a record in our name, and return whether it was a suspicion of this very process.

        `first_hand` means that the record came from a sender that has our name.
        """
        if record.stamp <= self.record.stamp or self.rival or not (first_hand or self._may_outbid(record)):
            return False
        ours = record.boot == self.record.boot
        if not ours and record.claim is Claim.ALIVE:
            is_younger = record.uptime_ms + record.age_ms + timing.RIVAL_SILENCE_MS < now_ms - self._started_ms
            if is_younger:
                if first_hand:
                    self.note_clash(now_ms)
            elif record.address != self.record.address:
                self._meet_rival(record, first_hand, now_ms)
                return False
        self._outbid(record.stamp, now_ms)
        return ours

    def _may_outbid(self, record: Record) -> bool:
        """Even a forgery is outbid while incarnations are plentiful, since some sites cannot tell it from ours."""
        signer = self._signer
        return signer is None or record.incarnation <= MAX_UNVERIFIED_INCARNATION or signer.public.has_signed(record)

    def _meet_rival(self, record: Record, first_hand: bool, now_ms: float) -> None:
        if first_hand:
            self.rival, self.rumoured_rival, self._rival_heard_ms = record, None, now_ms
        elif self.rumoured_rival is None:
            self.rumoured_rival, self._rumoured_ms = record, now_ms
        elif record.stamp > self.rumoured_rival.stamp:
            self.rumoured_rival = record

    def refute(self, stamp: int, now_ms: float) -> bool:
        """Outbid the stamp in a ping if it is a suspicion of our current incarnation, and return whether it was."""
        suspected = stamp > self.record.stamp and incarnation_of(stamp) == self.record.incarnation
        if suspected:
            self._outbid(stamp, now_ms)
        return suspected

    def note_clash(self, now_ms: float) -> None:
        """Note that another live process has just used our name."""
        self._clash_ms = self._rival_heard_ms = now_ms

    def clashes(self, now_ms: float) -> bool:
        """Return whether another live process has used our name recently."""
        return now_ms - self._clash_ms < CLASH_SHOWN_MS

    def expire_rivals(self, now_ms: float) -> None:
        """Take the name back from a rival that has fallen silent."""
        if self.rival and now_ms - self._rival_heard_ms > timing.RIVAL_SILENCE_MS:
            self._outbid(self.rival.stamp, now_ms)
            self.rival = None
        if self.rumoured_rival and now_ms - self._rumoured_ms > timing.RIVAL_SILENCE_MS:
            self._outbid(max(self.rumoured_rival.stamp, self.record.stamp), now_ms)
            self.rumoured_rival = None

    def _outbid(self, stamp: int, now_ms: float) -> None:
        incarnation = min(incarnation_of(stamp) + 1, MAX_INCARNATION)
        self._write(self.record._replace(incarnation=incarnation, version=0), now_ms)

    def _write(self, record: Record, now_ms: float) -> None:
        record = record._replace(uptime_ms=round(now_ms - self._started_ms))
        self.record = self._signer.sign(record) if self._signer else record
        self._written_ms = now_ms
