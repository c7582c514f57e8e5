"""Outlier detection: finds the target, a backend or a site, that fails requests which other targets serve.

Failure rates cannot be compared as they are, because targets get different requests, and a bad path or client fails
everywhere. So a target that has failed lately is a *suspect*, and is tested with paired probes: of two requests in a
row, a coin decides which goes to the suspect and which to another target, the *control*. The requests' own faults then
fall on both sides alike. Pairs in which only one side failed are scored, as in a sequential sign test, and a high score
ejects the suspect. An ejected target still gets an occasional probe, and a few good ones readmit it.

A target that hangs shows its failures only when requests time out, so each probe is costly. If its latest requests all
ended in silence while the controls succeed, those count towards the score too, and only a few pairs are needed.

Evidence fades with further requests and not with the clock, so a quiet site reaches the same verdicts as a busy one.
"""

import random
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

RECENT_REQUESTS = 8
"""A failure rate is a moving average over about this many requests."""
RECENT_PAIRS = 64.0
"""The score forgets a pair over about this many further pairs."""
CONTROL_MEMORY_REQUESTS = 4096.0
"""The controls' failure rate fades over this many requests, so that it cannot excuse a suspect for ever."""
EJECTION_SCORE = 10.0
"""The score that ejects a suspect. Each pair in which only the suspect failed adds 1."""
CONTROL_FAILURE_WEIGHT = 4.0
"""What a pair in which only the control failed takes off the score."""
MAX_SILENT_SCORE = 7.0
"""The most that consecutive timeouts add to the score. They may all be one client's, so pairs must confirm."""
SPARE_PROBES = 1
"""Probes that may be in flight at one suspect beyond those that would eject it."""
HEALTHY_CONTROL_RATE = 0.1
"""Timeouts count by themselves only while the controls' failure rate is below this."""
READMISSION_PAIRS = 5
"""Consecutive pairs in which an ejected target did no worse that readmit it. Each halves the wait for the next."""
EJECTED_PROBE_REQUESTS = 32
EJECTED_PROBE_MS = 500.0
"""An ejected target gets its next probe once both this many requests and this time have passed."""
LAPSE_MS = 60_000.0
"""After this long without any request, an ejected target is readmitted, since nothing could show its recovery."""
CLEAN_FAILURE_RATE = 0.01
"""A target whose failure rate has fallen below this is no longer a suspect."""

Name = TypeVar("Name", bound=Hashable)


def is_failure(status: int) -> bool:
    """Whether a response counts against its target. Only the comparison with a control shows whose fault it is."""
    return status >= 400


class PairedProbe(Generic[Name]):
    """One request of a pair. It goes to the suspect if `at_suspect`, and otherwise to any other target."""

    def __init__(self, suspect: Name, at_suspect: bool, failures: dict[bool, bool]) -> None:
        self.suspect = suspect
        self.at_suspect = at_suspect
        self.failures = failures
        """Shared by the pair: whether each request failed, by its `at_suspect`, once that is known."""

    @classmethod
    def pair(cls, suspect: Name) -> "tuple[PairedProbe[Name], PairedProbe[Name]]":
        """The probe for the suspect, and that for the control."""
        failures: dict[bool, bool] = {}
        return cls(suspect, True, failures), cls(suspect, False, failures)


class _Evidence:
    """What is known against one suspect."""

    def __init__(self, now_ms: float) -> None:
        self.outcomes = 0
        self.failure_rate = 0.0
        self.control_failure_rate = 0.0
        self.score = 0.0
        self.silences = 0
        """Consecutive requests that timed out, broke off or were given up."""
        self.good_pairs = 0
        self.credit = 0.0
        """Grows with each request, and pays for the next pair."""
        self.probed_at_ms = now_ms
        self.open_probes: dict[object, float] = {}
        """When each probe that is in flight at the suspect was sent."""

    @property
    def total_score(self) -> float:
        return self.score + min(MAX_SILENT_SCORE, self.silences) * (self.control_failure_rate < HEALTHY_CONTROL_RATE)


class OutlierDetector(Generic[Name]):
    """It is shown only the first tries of requests that could have gone to any target."""

    def __init__(self, rng: random.Random, changed: Callable[[Name], None]) -> None:
        """`changed` is called after a target has been ejected or readmitted."""
        self.cases: dict[Name, _Evidence] = {}
        """The suspects, ejected ones included. While there are none, only failures need be recorded."""
        self.ejected: frozenset[Name] = frozenset()
        self._rng = rng
        self._changed = changed
        self._second: PairedProbe[Name] | None = None
        self._active_at_ms = 0.0

    def next_probe(self, now_ms: float) -> PairedProbe[Name] | None:
        """The probe that the next request should be, if any. The caller passes it to `sent`, or else drops it."""
        self._active_at_ms = now_ms
        if probe := self._second:
            self._second = None
            return probe
        for name, evidence in self.cases.items():
            if self._is_due(name, evidence, now_ms):
                evidence.probed_at_ms, evidence.credit = now_ms, 0.0
                first, self._second = self._rng.sample(PairedProbe.pair(name), 2)
                return first
        return None

    def _is_due(self, name: Name, evidence: _Evidence, now_ms: float) -> bool:
        if name in self.ejected:
            haste = 1 << evidence.good_pairs
            evidence.credit += haste / EJECTED_PROBE_REQUESTS
            waited = (now_ms - evidence.probed_at_ms) * haste >= EJECTED_PROBE_MS
            return evidence.credit >= 1 and waited and not evidence.open_probes
        evidence.control_failure_rate *= 1 - 1 / CONTROL_MEMORY_REQUESTS
        excess = max(0.0, evidence.failure_rate - evidence.control_failure_rate)
        evidence.credit += max(excess**2, evidence.score / EJECTION_SCORE)
        # A probe that times out counts twice, as a bad pair and as a silence.
        needed = (EJECTION_SCORE - evidence.total_score) / (2 if 0 < evidence.silences < MAX_SILENT_SCORE else 1)
        return evidence.credit >= 1 and len(evidence.open_probes) < needed + SPARE_PROBES

    def sent(self, probe: PairedProbe[Name], now_ms: float) -> None:
        if probe.at_suspect and (evidence := self.cases.get(probe.suspect)):
            evidence.open_probes[probe] = now_ms

    def record(
        self, target: Name, failed: bool | None, probe: PairedProbe[Name] | None, now_ms: float, silent: bool = False
    ) -> None:
        """How a request ended. `failed` is None if that says nothing of its target. It is `silent` without a status."""
        if probe and (evidence := self.cases.get(probe.suspect)):
            evidence.open_probes.pop(probe, None)
        if failed is None:
            return
        self._active_at_ms = now_ms
        if failed and target not in self.cases:
            self.cases[target] = _Evidence(now_ms)
        if evidence := self.cases.get(target):
            # A new suspect starts from one success, so a few failures in a row count for much.
            evidence.outcomes += 1
            evidence.silences = evidence.silences + 1 if failed and silent else 0
            evidence.failure_rate += (failed - evidence.failure_rate) / min(RECENT_REQUESTS, evidence.outcomes + 1)
        if probe and (evidence := self.cases.get(probe.suspect)):
            probe.failures[probe.at_suspect] = failed
            if len(probe.failures) == 2:
                self._score(probe.suspect, evidence, probe.failures[True], probe.failures[False])

    def _score(self, name: Name, evidence: _Evidence, failed: bool, control_failed: bool) -> None:
        evidence.control_failure_rate += (control_failed - evidence.control_failure_rate) / RECENT_REQUESTS
        worse, better = failed and not control_failed, control_failed and not failed
        if name in self.ejected:
            evidence.good_pairs = 0 if worse else evidence.good_pairs + 1
            if evidence.good_pairs >= READMISSION_PAIRS:
                self.drop(name)
            return
        # Only a pair that adds nothing makes the score fade, so that EJECTION_SCORE bad pairs in a row are enough.
        change = 1.0 if worse else -evidence.score / RECENT_PAIRS - CONTROL_FAILURE_WEIGHT * better
        evidence.score = max(-EJECTION_SCORE, evidence.score + change)
        if worse and evidence.total_score >= EJECTION_SCORE:
            self.ejected |= {name}
            self._changed(name)

    def sweep(self, now_ms: float) -> None:
        """Forgets the suspects that have stopped failing, and the probes that never ended."""
        for name, evidence in list(self.cases.items()):
            open_probes = evidence.open_probes.items()
            evidence.open_probes = {probe: at_ms for probe, at_ms in open_probes if now_ms - at_ms < LAPSE_MS}
            if name not in self.ejected:
                if evidence.failure_rate < CLEAN_FAILURE_RATE and abs(evidence.score) < 1:
                    self.drop(name)
            elif now_ms - self._active_at_ms > LAPSE_MS:
                evidence.score = EJECTION_SCORE - 1  # one more bad pair ejects it again
                self.ejected -= {name}
                self._changed(name)

    def drop(self, name: Name) -> None:
        """Forgets all evidence against a target, and readmits it."""
        self.cases.pop(name, None)
        if name in self.ejected:
            self.ejected -= {name}
            self._changed(name)
