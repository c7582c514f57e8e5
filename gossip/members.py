"""The membership table: the latest record of every other site, and the state that this site holds it to be in.

The states are SWIM's, but death is never gossiped. Each site concludes it for itself, so a partition that heals cannot
spread it. A record is *fresh* if it is younger than `timing.FRESH_MS`.

    unknown     -> alive     a fresh record that claims ALIVE
    alive       -> suspect   our direct and indirect probes fail, or a newer record claims SUSPECT
    suspect     -> dead      the suspicion times out
    any         -> left      the site's record claims LEFT
    suspect     -> alive     the site refutes the suspicion with a greater incarnation
    dead, left  -> alive     the same, if the record is fresh
    dead, left  -> unknown   purged after `timing.PURGE_MS`; only the address is kept, to look for the site there
"""

from dataclasses import dataclass
from typing import Literal

from gossip import timing
from gossip.messages import MAX_AGE_MS, MAX_MEMBERS, Claim, Record

State = Literal["alive", "suspect", "dead", "left"]


@dataclass(slots=True)
class Member:
    """Another site. `written_at_ms` is when its record was written, and `since_ms` when it entered its state."""

    record: Record
    written_at_ms: float
    state: State
    since_ms: float
    confirmed: bool = False
    """Whether our own probes support the suspicion."""

    @property
    def living(self) -> bool:
        return self.state in ("alive", "suspect")

    def aged(self, now_ms: float) -> Record:
        """Return the record with its age brought up to date, to be passed on."""
        record = self.record
        # This is on the path of every delta, and `_replace` is slower.
        return Record(*record[:7], max(0, round(now_ms - self.written_at_ms)), record.payload)


class Members:
    """The table of other sites, by name."""

    def __init__(self) -> None:
        self.table: dict[str, Member] = {}
        self.stamps: dict[str, int] = {}
        """The stamp (version number) of each record in `table`, kept ready for digests."""
        self.purged: dict[str, str] = {}
        """The last address of each purged site."""
        self.changed: set[str] = set()
        """The sites whose record, state or link has changed since the control plane last asked."""
        self._living: list[str] | None = []

    @property
    def living(self) -> list[str]:
        """The names of the alive and suspect members, sorted. It is the same list object until that set changes."""
        if self._living is None:
            self._living = sorted(name for name, member in self.table.items() if member.living)
        return self._living

    def is_news(self, record: Record) -> bool:
        """Return whether the record is newer than the one that we hold, if any."""
        return record.stamp > self.stamps.get(record.name, -1)

    def merge(self, record: Record, now_ms: float) -> bool:
        """Store the record if it is news, update its site's state, and return whether it was stored."""
        if not self.is_news(record):
            return False
        name = record.name
        proves_alive = record.claim is Claim.ALIVE and record.age_ms < timing.FRESH_MS
        member = self.table.get(name)
        if member is None:
            if not proves_alive or len(self.table) >= MAX_MEMBERS - 1:
                return False
            member = self.table[name] = Member(record, now_ms, "dead", now_ms)
            self.purged.pop(name, None)
        if record.claim is Claim.LEFT:
            self._enter(member, "left", now_ms)
        elif record.claim is Claim.SUSPECT and member.living:
            self._enter(member, "suspect", now_ms)
        elif proves_alive or member.living:
            self._enter(member, "alive", now_ms)
        member.record, member.written_at_ms = record, now_ms - min(record.age_ms, MAX_AGE_MS)
        self.stamps[name] = record.stamp
        self.changed.add(name)
        return True

    def suspect(self, name: str, now_ms: float) -> None:
        """Suspect a member because our own probes failed. The changed record spreads the suspicion."""
        member = self.table[name]
        self.merge(member.aged(now_ms)._replace(claim=Claim.SUSPECT), now_ms)
        member.confirmed = True

    def reset_version(self, name: str) -> None:
        """Set the version of a forged record to 0, so that a genuine one with a lower version can replace it."""
        member = self.table[name]
        member.record = member.record._replace(version=0)
        self.stamps[name] = member.record.stamp

    def expire(self, now_ms: float, timeout_factor: float) -> None:
        """Declare dead the suspects whose time is up, and purge the members that have long been dead or gone."""
        sites = len(self.living) + 1
        for name, member in [item for item in self.table.items() if item[1].state != "alive"]:
            waited_ms = now_ms - member.since_ms
            if member.state == "suspect":
                if waited_ms > timeout_factor * timing.suspicion_ms(sites, member.confirmed):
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
        """Give every suspect its full time again, since we could not have heard a refutation while suspended."""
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
