"""The table of other sites, and a member's life cycle.

unknown         -> alive     a fresh record that claims life
alive           -> suspect   our probes and our witnesses' fail, or a newer record says so
suspect         -> dead      the suspicion times out
any             -> left      the site says so
suspect         -> alive     the site refutes it with a greater incarnation
dead, left      -> alive     the same, if the record is fresh
dead, left      -> unknown   purged; only its address is kept, to look for it there
"""

from dataclasses import dataclass
from typing import Literal

from gossip import timing
from gossip.messages import MAX_AGE_MS, MAX_MEMBERS, Claim, Record

State = Literal["alive", "suspect", "dead", "left"]


@dataclass(slots=True)
class Member:
    record: Record
    written_at_ms: float
    state: State
    since_ms: float
    confirmed: bool = False
    """Our own probes support the suspicion."""

    @property
    def living(self) -> bool:
        return self.state in ("alive", "suspect")

    def aged(self, now_ms: float) -> Record:
        record = self.record
        return Record(*record[:7], max(0, round(now_ms - self.written_at_ms)), record.payload)


class Members:
    def __init__(self) -> None:
        self.table: dict[str, Member] = {}
        self.stamps: dict[str, int] = {}
        self.purged: dict[str, str] = {}
        """Name to last address."""
        self.changed: set[str] = set()
        self._living: list[str] | None = []

    @property
    def living(self) -> list[str]:
        """Sorted. The same list object until somebody comes or goes."""
        if self._living is None:
            self._living = sorted(name for name, member in self.table.items() if member.living)
        return self._living

    def is_news(self, record: Record) -> bool:
        return record.stamp > self.stamps.get(record.name, -1)

    def merge(self, record: Record, now_ms: float) -> bool:
        """Whether the record was news."""
        name, stamp = record.name, record.stamp
        if stamp <= self.stamps.get(name, -1):
            return False
        proves_life = record.claim is Claim.ALIVE and record.age_ms < timing.FRESH_MS
        member = self.table.get(name)
        if member is None:
            if not proves_life or len(self.table) >= MAX_MEMBERS - 1:
                return False
            member = self.table[name] = Member(record, now_ms, "dead", now_ms)
            self.purged.pop(name, None)
        if record.claim is Claim.LEFT:
            self._enter(member, "left", now_ms)
        elif record.claim is Claim.SUSPECT and member.living:
            self._enter(member, "suspect", now_ms)
        elif proves_life or member.living:
            self._enter(member, "alive", now_ms)
        member.record, member.written_at_ms = record, now_ms - min(record.age_ms, MAX_AGE_MS)
        self.stamps[name] = stamp
        self.changed.add(name)
        return True

    def suspect(self, name: str, now_ms: float) -> None:
        member = self.table[name]
        self.merge(member.aged(now_ms)._replace(claim=Claim.SUSPECT), now_ms)
        member.confirmed = True

    def discredit(self, name: str) -> None:
        """Let any report of the site's own take the place of the one that is held."""
        member = self.table[name]
        member.record = member.record._replace(version=0)
        self.stamps[name] = member.record.stamp

    def expire(self, now_ms: float, patience: float) -> None:
        sites = len(self.living) + 1
        for name, member in [item for item in self.table.items() if item[1].state != "alive"]:
            waited_ms = now_ms - member.since_ms
            if member.state == "suspect":
                if waited_ms > patience * timing.suspicion_ms(sites, member.confirmed):
                    self._enter(member, "dead", now_ms)
            elif waited_ms > timing.PURGE_MS:
                self.forget(name)
                self.purged[name] = member.record.address
                if len(self.purged) > MAX_MEMBERS:
                    del self.purged[next(iter(self.purged))]

    def forget(self, name: str) -> None:
        self.purged.pop(name, None)
        if self.table.pop(name, None):
            del self.stamps[name]
            self._living = None
            self.changed.add(name)

    def restart_suspicions(self, now_ms: float) -> None:
        for member in self.table.values():
            if member.state == "suspect":
                member.since_ms, member.confirmed = now_ms, False

    def _enter(self, member: Member, state: State, now_ms: float) -> None:
        if member.state == state:
            return
        was_living = member.living
        member.state, member.since_ms, member.confirmed = state, now_ms, False
        self.changed.add(member.record.name)
        if member.living != was_living:
            self._living = None
