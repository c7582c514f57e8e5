"""Outlier detection's paired probes, for a proxy that cannot ask about each request.

Each probe is written out beforehand as a *forced pick*, which sends the proxy's next request to one target. The proxy
uses each once, so probing ends by itself when no daemon writes any more.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

from coordinator.routing.outliers import Name, OutlierDetector, PairedProbe

MAX_UNUSED = 16
"""The forced picks that may be waiting in the proxy."""
MAX_CREDIT = 64
"""The requests between two calls that count towards the next probes."""
MAX_OPEN = 256
"""The forced picks whose outcome is awaited. Beyond this many, the oldest is taken for lost."""


class ForcedPick(NamedTuple, Generic[Name]):
    target: Name
    probe: PairedProbe[Name]


class ForcedPicks(Generic[Name]):
    def __init__(self, outliers: OutlierDetector[Name]) -> None:
        self.outliers = outliers
        self._open: dict[int, ForcedPick[Name]] = {}
        self._number = self._credit = 0

    def write(
        self, requests: int, unused: int, now_ms: float, target_of: Callable[[PairedProbe[Name]], Name | None]
    ) -> dict[int, Name]:
        """The targets of new forced picks, by number, now that `requests` more have come and `unused` are left."""
        written: dict[int, Name] = {}
        self._credit = min(MAX_CREDIT, self._credit + requests) if self.outliers.cases else 0
        while self._credit > 0 and unused + len(written) < MAX_UNUSED:
            self._credit -= 1
            if (first := self.outliers.next_probe(now_ms)) and (second := self.outliers.next_probe(now_ms)):
                self._credit -= 1
                pair = [ForcedPick(name, probe) for probe in (first, second) if (name := target_of(probe)) is not None]
                for forced_pick in pair if len(pair) == 2 else ():
                    self.outliers.sent(forced_pick.probe, now_ms)
                    self._number += 1
                    self._open[self._number], written[self._number] = forced_pick, forced_pick.target
        while len(self._open) > MAX_OPEN:
            del self._open[next(iter(self._open))]
        return written

    def probe_of(self, number: int | None, target: Name) -> PairedProbe[Name] | None:
        """The probe that a request was, given the number of the forced pick that it used, and where it went."""
        forced_pick = self._open.pop(number, None) if number else None
        return forced_pick.probe if forced_pick and forced_pick.target == target else None
