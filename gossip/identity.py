"""This site's own record, and its defence against suspicions, its former lives and a rival with its name."""

import math

from gossip import timing
from gossip.messages import MAX_HEARSAY_INCARNATION, MAX_INCARNATION, MAX_VERSION, Claim, Record, incarnation_of
from gossip.signing import Signer

CLASH_SHOWN_MS = 10_000


class Identity:
    record: Record

    def __init__(
        self, name: str, address: str, boot: int, payload: bytes, now_ms: float, signer: Signer | None = None
    ) -> None:
        self._signer = signer
        self.key = signer.public.encoded if signer else None
        self.rival: Record | None = None
        """An older site elsewhere that holds our name. We stay out of the cluster for as long as it answers."""
        self.rumour: Record | None = None
        """A rival that we have only heard of. It is asked before it is believed."""
        self._started_ms = self._written_ms = self._rival_heard_ms = self._rumour_ms = now_ms
        self._clash_ms = -math.inf
        self._write(Record(name, boot, 0, Claim.ALIVE, 0, address, 0, 0, payload), now_ms)

    def aged(self, now_ms: float) -> Record:
        return self.record._replace(age_ms=round(now_ms - self._written_ms))

    def publish(self, payload: bytes, now_ms: float) -> None:
        if self.record.version == MAX_VERSION:
            self._outbid(self.record.stamp, now_ms)
        if self.rival is None:
            self._write(self.record._replace(version=self.record.version + 1, payload=payload), now_ms)

    def leave(self, now_ms: float) -> None:
        self._write(self.record._replace(claim=Claim.LEFT), now_ms)

    def hear(self, record: Record, first_hand: bool, now_ms: float) -> bool:
        """Take in a record that bears our name. True if it was a suspicion of this very process."""
        if record.stamp <= self.record.stamp or self.rival or not (first_hand or self._can_answer(record)):
            return False
        ours = record.boot == self.record.boot
        if not ours and record.claim is Claim.ALIVE:
            if record.uptime_ms + record.age_ms + timing.RIVAL_SILENCE_MS < now_ms - self._started_ms:
                if first_hand:
                    self.note_clash(now_ms)
            elif record.address != self.record.address:
                self._meet_rival(record, first_hand, now_ms)
                return False
        self._outbid(record.stamp, now_ms)
        return ours

    def _can_answer(self, record: Record) -> bool:
        """Even a forgery is outbid if there is room, for the sake of the sites that cannot tell it from ours."""
        signer = self._signer
        return signer is None or record.incarnation <= MAX_HEARSAY_INCARNATION or signer.public.has_signed(record)

    def _meet_rival(self, record: Record, first_hand: bool, now_ms: float) -> None:
        if first_hand:
            self.rival, self.rumour, self._rival_heard_ms = record, None, now_ms
        elif self.rumour is None:
            self.rumour, self._rumour_ms = record, now_ms
        elif record.stamp > self.rumour.stamp:
            self.rumour = record

    def refute(self, stamp: int, now_ms: float) -> bool:
        """Answer a prober that suspects our present incarnation."""
        suspected = stamp > self.record.stamp and incarnation_of(stamp) == self.record.incarnation
        if suspected:
            self._outbid(stamp, now_ms)
        return suspected

    def note_clash(self, now_ms: float) -> None:
        """Another live process has just used our name."""
        self._clash_ms = self._rival_heard_ms = now_ms

    def clashes(self, now_ms: float) -> bool:
        return now_ms - self._clash_ms < CLASH_SHOWN_MS

    def outlast_rival(self, now_ms: float) -> None:
        if self.rival and now_ms - self._rival_heard_ms > timing.RIVAL_SILENCE_MS:
            self._outbid(self.rival.stamp, now_ms)
            self.rival = None
        if self.rumour and now_ms - self._rumour_ms > timing.RIVAL_SILENCE_MS:
            self._outbid(max(self.rumour.stamp, self.record.stamp), now_ms)
            self.rumour = None

    def _outbid(self, stamp: int, now_ms: float) -> None:
        incarnation = min(incarnation_of(stamp) + 1, MAX_INCARNATION)
        self._write(self.record._replace(incarnation=incarnation, version=0), now_ms)

    def _write(self, record: Record, now_ms: float) -> None:
        record = record._replace(uptime_ms=round(now_ms - self._started_ms))
        self.record = self._signer.sign(record) if self._signer else record
        self._written_ms = now_ms
