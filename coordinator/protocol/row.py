"""A site's own row of fractions. Nobody else writes it, and it always sums to 1."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from coordinator.protocol.messages import Amendment

CONCURRENT_MS = 3000  # an amendment may have missed a change this recent; one that missed an older change is late
DUST = 1e-7


class _Change(NamedTuple):
    at_ms: float
    version: int
    sites: tuple[str, ...]
    amendment: int | None


class Row:
    def __init__(self, site: str, epoch: int) -> None:
        self.epoch = epoch
        self.version = 0
        self.shares: Mapping[str, float] = {site: 1.0}
        """Replaced, never changed in place."""
        self._recent: deque[_Change] = deque()
        self._applied: set[int | None] = set()
        self._settled: dict[str, int] = {}

    def replace(self, shares: Mapping[str, float], now_ms: float) -> None:
        if changed := tuple(site for site in {**shares, **self.shares} if shares.get(site) != self.shares.get(site)):
            self._write(shares, changed, None, now_ms)

    def amend(self, amendment: Amendment, most: float, now_ms: float) -> bool:
        """Apply it, clamped, unless it is a repeat or late.

        It is applied at most once: its id is remembered while its change is recent, and from then on that very
        change makes it late.
        """
        self._settle(now_ms)
        source, target = pair = amendment.source, amendment.target
        if amendment.epoch != self.epoch or amendment.id in self._applied or source == target:
            return False
        if not max(self._settled.get(site, 0) for site in pair) <= amendment.version <= self.version:
            return False
        had, has = self.shares.get(source, 0.0), self.shares.get(target, 0.0)
        moved = min(amendment.share, had, most - has)
        if moved <= DUST:
            return False
        self._write({**self.shares, source: had - moved, target: has + moved}, pair, amendment.id, now_ms)
        return True

    def _write(self, shares: Mapping[str, float], sites: tuple[str, ...], cause: int | None, now_ms: float) -> None:
        self._settle(now_ms)
        total = sum(share for share in shares.values() if share > DUST)
        self.shares = {site: share / total for site, share in shares.items() if share > DUST}
        self.version += 1
        self._recent.append(_Change(now_ms, self.version, sites, cause))
        self._applied.add(cause)

    def _settle(self, now_ms: float) -> None:
        while self._recent and now_ms - self._recent[0].at_ms > CONCURRENT_MS:
            change = self._recent.popleft()
            self._applied.discard(change.amendment)
            self._settled.update(dict.fromkeys(change.sites, change.version))
