"""A site's *row* of relay fractions: the share of its requests that it sends to each site, itself included.

Only the site writes its row, and the row always sums to 1, so no lost or repeated message can lose or double demand.
Other sites ask for changes with *amendments*, each computed from some version of the row. Several exchanges may amend a
row at about the same time, so an amendment need not be against the latest version. It is *late*, and ignored, only if
it missed a change to one of its two servers that is now more than `CONCURRENT_MS` old.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from coordinator.protocol.messages import Amendment

CONCURRENT_MS = 3000  # an amendment may have missed a change this recent; one that missed an older change is late
MIN_SHARE = 1e-7  # a smaller share is rounding error, and is dropped


class _Change(NamedTuple):
    at_ms: float
    version: int
    sites: tuple[str, ...]
    amendment: int | None


class Row:
    """The shares by site, with the record of recent changes that tells which amendments still apply."""

    def __init__(self, site: str, epoch: int) -> None:
        self.epoch = epoch
        self.version = 0
        self.shares: Mapping[str, float] = {site: 1.0}
        """Replaced, never changed in place."""
        self._recent: deque[_Change] = deque()  # the changes of the last CONCURRENT_MS
        self._applied: set[int | None] = set()  # the ids of the amendments among them
        self._settled: dict[str, int] = {}  # by site, the version of the last change that is older than those

    def replace(self, shares: Mapping[str, float], now_ms: float) -> None:
        """Set the shares, as the site does on its own account. The version grows only if they differ."""
        if changed := tuple(site for site in {**shares, **self.shares} if shares.get(site) != self.shares.get(site)):
            self._write(shares, changed, None, now_ms)

    def amend(self, amendment: Amendment, max_share: float, now_ms: float) -> bool:
        """Apply an amendment unless it is a repeat or late, and return whether the row changed.

        The move is clamped to what the source has, and to `max_share` at the target. An amendment applies at most once:
        its id is remembered while its change is recent, and after that its own change makes it late.
        """
        self._settle(now_ms)
        source, target = pair = amendment.source, amendment.target
        if amendment.epoch != self.epoch or amendment.id in self._applied or source == target:
            return False
        if not max(self._settled.get(site, 0) for site in pair) <= amendment.version <= self.version:
            return False
        at_source, at_target = self.shares.get(source, 0.0), self.shares.get(target, 0.0)
        moved = min(amendment.share, at_source, max_share - at_target)
        if moved <= MIN_SHARE:
            return False
        self._write({**self.shares, source: at_source - moved, target: at_target + moved}, pair, amendment.id, now_ms)
        return True

    def _write(
        self, shares: Mapping[str, float], sites: tuple[str, ...], amendment_id: int | None, now_ms: float
    ) -> None:
        self._settle(now_ms)
        total = sum(share for share in shares.values() if share > MIN_SHARE)
        self.shares = {site: share / total for site, share in shares.items() if share > MIN_SHARE}
        self.version += 1
        self._recent.append(_Change(now_ms, self.version, sites, amendment_id))
        self._applied.add(amendment_id)

    def _settle(self, now_ms: float) -> None:
        """Move the changes that are no longer recent into `_settled`."""
        while self._recent and now_ms - self._recent[0].at_ms > CONCURRENT_MS:
            change = self._recent.popleft()
            self._applied.discard(change.amendment)
            self._settled.update(dict.fromkeys(change.sites, change.version))
