import random
from collections import Counter

import pytest

from coordinator.routing.outliers import OutlierDetector

pytestmark = pytest.mark.parametrize("seed", range(5))


class Traffic:
    """Requests take turns over the targets that are not blamed, and are answered at once."""

    def __init__(self, seed, targets="ab"):
        self.rng, self.targets, self.verdicts = random.Random(seed), targets, []
        self.outliers = OutlierDetector(self.rng, self.verdicts.append)
        self.now_ms = self.count = 0

    def run(self, seconds, fails, per_second=30):
        sent = Counter()
        for _ in range(round(seconds * per_second)):
            self.now_ms += 1000 / per_second
            self.count += 1
            probe = self.outliers.next_probe(self.now_ms)
            others = [each for each in self.targets if each not in {*self.outliers.ejected, probe and probe.suspect}]
            probe = probe if others else None
            target = probe.suspect if probe and probe.at_suspect else (others or "a")[self.count % max(1, len(others))]
            self.outliers.record(target, fails(target), probe, self.now_ms)
            self.outliers.sweep(self.now_ms)
            sent[target] += 1
        return sent


@pytest.mark.parametrize("targets", ["ab", "abcde"])
def test_a_target_that_fails_is_left_a_trickle_within_three_seconds_and_recovers(seed, targets):
    traffic = Traffic(seed, targets)
    traffic.run(3, lambda target: target == "b")
    assert traffic.outliers.ejected == {"b"}
    assert 0 < traffic.run(100, lambda target: target == "b")["b"] < 100
    traffic.run(4, lambda _: False)
    assert traffic.verdicts == ["b", "b"] and not traffic.outliers.ejected


def test_a_target_that_fails_half_stands_out_from_errors_that_all_have(seed):
    traffic = Traffic(seed)
    sent = traffic.run(30, lambda target: traffic.rng.random() < (0.5 if target == "b" else 0.02), per_second=200)
    assert sent["b"] < 0.15 * sent.total() and set(traffic.verdicts) == {"b"}


@pytest.mark.parametrize("share", [0.02, 0.2, 0.5, 0.9, 1])
def test_what_fails_everywhere_blames_nobody(seed, share):
    traffic = Traffic(seed)
    traffic.run(20, lambda _: traffic.rng.random() < share, per_second=500)
    assert traffic.verdicts == []


@pytest.mark.parametrize("period", [2, 12, 100])
def test_bad_requests_that_come_in_step_with_the_turns_or_in_runs_blame_nobody(seed, period):
    traffic = Traffic(seed)
    traffic.run(20, lambda _: traffic.count % period < period / 2, per_second=200)
    assert traffic.verdicts == []
