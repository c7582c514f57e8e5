"""Finds the backend or the site that fails requests which others serve.

Shares of failures cannot be compared as they are: targets get different requests, and one bad path or client fails
everywhere. So a target that fails is put on trial. Of two requests in a row, a coin decides which goes to the suspect
and which elsewhere, and only such pairs count. The requests' own faults then fall on both sides alike.
"""

import math
import random
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

RECENT_REQUESTS = 8.0
"""Shares of failures are means over about so many."""
RECENT_PAIRS = 64.0
EJECTION_SCORE = 10.0
"""The recent pairs in which only the suspect failed, less ALIBI for each in which only the other did, that blame it."""
CONTROL_FAILURE_WEIGHT = 4.0
RECOVERY_PAIRS = 5
"""So many in a row in which it did no worse clear a blamed target. Each halves the gap to the next."""
TRICKLE_REQUESTS, TRICKLE_MS = 32, 500.0
"""A blamed target gets one request after both have passed."""
FORGET_MS = 60_000.0
_CLEAN = 0.01

Name = TypeVar("Name", bound=Hashable)


def is_failure(status: int) -> bool:
    """Whether it is the target's fault or the request's shows only beside other targets."""
    return status >= 400


class _Case:
    def __init__(self, now_ms: float) -> None:
        self.share = self.elsewhere = self.score = 0.0
        self.recovered = 0
        self.passed_over = 0.0
        """Requests since the last trial, each weighted by the suspicion of its time."""
        self.tried_at_ms = self.judged_at_ms = now_ms


class PairedProbe(Generic[Name]):
    """One request of a pair. It goes to the suspect, or to any other target."""

    def __init__(self, suspect: Name, at_suspect: bool, outcomes: dict[bool, bool]) -> None:
        self.suspect, self.at_suspect, self.outcomes = suspect, at_suspect, outcomes


class OutlierDetector(Generic[Name]):
    """Only the first tries of requests that could have gone to any target are shown to it."""

    def __init__(self, rng: random.Random, changed: Callable[[Name], None]) -> None:
        self.cases: dict[Name, _Case] = {}
        """The targets that have failed lately. While there are none, only failures need be recorded."""
        self.ejected: frozenset[Name] = frozenset()
        self._rng, self._changed = rng, changed
        self._second: PairedProbe[Name] | None = None

    def next_probe(self, now_ms: float) -> PairedProbe[Name] | None:
        """For the request that is being placed. The caller drops a trial that it cannot honour."""
        if probe := self._second:
            self._second = None
            return probe
        for name, case in self.cases.items():
            if self._is_due(name, case, now_ms):
                case.tried_at_ms, case.passed_over = now_ms, 0
                probe = PairedProbe(name, self._rng.random() < 0.5, {})
                self._second = PairedProbe(name, not probe.at_suspect, probe.outcomes)
                return probe
        return None

    def _is_due(self, name: Name, case: _Case, now_ms: float) -> bool:
        if name in self.ejected:
            case.passed_over += 1
            haste = 1 << case.recovered
            return case.passed_over * haste >= TRICKLE_REQUESTS and (now_ms - case.tried_at_ms) * haste >= TRICKLE_MS
        fresh = math.exp((case.judged_at_ms - now_ms) / FORGET_MS)
        suspicion = max(0.0, case.share - fresh * case.elsewhere)
        case.passed_over += max(suspicion**2, fresh * case.score / EJECTION_SCORE)
        return case.passed_over >= 1

    def record(self, target: Name, failed: bool, probe: PairedProbe[Name] | None, now_ms: float) -> None:
        if failed and target not in self.cases:
            self.cases[target] = _Case(now_ms)
        if case := self.cases.get(target):
            case.share += (failed - case.share) / RECENT_REQUESTS
        if probe and (case := self.cases.get(probe.suspect)):
            probe.outcomes[probe.at_suspect] = failed
            if len(probe.outcomes) == 2:
                self._judge(probe.suspect, case, probe.outcomes[True], probe.outcomes[False], now_ms)

    def _judge(self, name: Name, case: _Case, failed: bool, other_failed: bool, now_ms: float) -> None:
        fresh, case.judged_at_ms = math.exp((case.judged_at_ms - now_ms) / FORGET_MS), now_ms
        case.elsewhere += (other_failed - case.elsewhere) / RECENT_REQUESTS - (1 - fresh) * case.elsewhere
        worse, better = failed and not other_failed, other_failed and not failed
        if name in self.ejected:
            case.recovered = 0 if worse else case.recovered + 1
            if case.recovered >= RECOVERY_PAIRS:
                self.drop(name)
        else:
            case.score = max(
                -EJECTION_SCORE, fresh * case.score * (1 - 1 / RECENT_PAIRS) + worse - CONTROL_FAILURE_WEIGHT * better
            )
            if case.score >= EJECTION_SCORE:
                self.ejected |= {name}
                self._changed(name)

    def sweep(self, now_ms: float) -> None:
        """Closes the cases of targets that have stopped failing, or of which nothing has been heard for long."""
        for name, case in list(self.cases.items()):
            stale = now_ms - case.judged_at_ms > FORGET_MS
            if stale or (name not in self.ejected and case.share < _CLEAN and abs(case.score) < 1):
                self.drop(name)

    def drop(self, name: Name) -> None:
        self.cases.pop(name, None)
        if name in self.ejected:
            self.ejected -= {name}
            self._changed(name)
