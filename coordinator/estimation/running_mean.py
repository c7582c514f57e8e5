"""The rate of a noisy series since its last change point: steady while the series is, and quick after a step.

A change point is found by a generalised likelihood ratio test. For each candidate moment, it compares one rate before
and another after it with a single rate throughout, by the Poisson deviance scaled to the series' own noise. Candidates
get sparser with age, so there are only logarithmically many.
"""

import math
from collections import deque

CHANGE_DEVIANCE = 28.0
"""The scaled deviance that counts as a change: about five standard errors."""
MEMORY_SAMPLES = 1024
"""Without a change, the mean covers about this many samples."""
NOISE_SAMPLES = 100
GROUP_SAMPLES = 10
"""Noise is measured between single samples, and between groups of so many, where bursts show."""
_TRIMMED_MEAN_OF_CHI2 = 0.62  # the mean of a chi-squared variable without its largest tenth


class RunningMean:
    """Estimates amount / exposure, such as requests per ms.

    A sample's variance is dispersion × amount. The dispersion is 1 for Poisson counts, and is measured, never assumed.
    """

    def __init__(self) -> None:
        self.dispersion = 1.0
        self._noise = [_Noise(1), _Noise(GROUP_SAMPLES)]
        self.restart()

    def restart(self) -> None:
        """Forget the mean, but not how noisy the series is."""
        self.amount = self.exposure = 0.0
        self.samples = self._count = 0
        # The candidates for a change point, each with the count, amount and exposure up to it.
        self._marks: list[tuple[int, float, float]] = []

    @property
    def mean(self) -> float:
        return self.amount / self.exposure if self.exposure > 0 else 0.0

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(self.dispersion * max(0.0, self.amount)) / self.exposure if self.exposure > 0 else 0.0

    def stretch(self, factor: float) -> None:
        """Rescales all exposure so far, which has turned out to be `factor` times as long."""
        self.exposure *= factor
        self._marks = [(count, amount, exposure * factor) for count, amount, exposure in self._marks]

    def add(self, amount: float, exposure: float) -> None:
        if self.exposure > 0:
            self._marks.append((self._count, self.amount, self.exposure))
        self._count = count = self._count + 1
        self.samples += 1
        self.amount += amount
        self.exposure += exposure
        self._marks = [mark for mark in self._marks if count - mark[0] <= 4 * (mark[0] & -mark[0])]
        start = 0 if self.samples > MEMORY_SAMPLES else self._change()
        if start is not None:
            first, old_amount, old_exposure = self._marks[start]
            self._marks = [(c, a - old_amount, e - old_exposure) for c, a, e in self._marks[start + 1 :]]
            self.amount, self.exposure = self.amount - old_amount, self.exposure - old_exposure
            self.samples = count - first
        for noise in self._noise:
            noise.add(amount, exposure)
        self.dispersion = max((each.dispersion for each in self._noise if each.dispersion), default=1.0)

    def _change(self) -> int | None:
        """The index of the candidate at which the series most clearly changed, if it did."""
        mean, best, needed = self.mean, None, CHANGE_DEVIANCE * self.dispersion
        for index, (_, amount, exposure) in enumerate(self._marks):
            after = self.exposure - exposure
            # The normal approximation is cheap, and rules out nearly every mark before any logarithm is taken.
            if 4 * (amount - mean * exposure) ** 2 * self.exposure > needed * mean * exposure * after > 0:
                deviance = _deviance(amount, mean * exposure) + _deviance(self.amount - amount, mean * after)
                if deviance > needed:
                    best, needed = index, deviance
        return best


def _deviance(amount: float, expected: float) -> float:
    excess = max(amount / expected, 1e-12) - 1
    return 2 * expected * ((1 + excess) * math.log1p(excess) - excess)


class _Noise:
    """Dispersion from the differences between neighbouring groups, which a step barely touches."""

    def __init__(self, group: int) -> None:
        self.dispersion = 0.0
        self._group, self._size = group, 0
        self._last = self._next = (0.0, 0.0)
        self._squares: deque[float] = deque(maxlen=round(NOISE_SAMPLES / math.sqrt(group)))

    def add(self, amount: float, exposure: float) -> None:
        self._next, self._size = (self._next[0] + amount, self._next[1] + exposure), self._size + 1
        if self._size < self._group:
            return
        (old, old_exposure), (new, new_exposure) = self._last, self._next
        self._last, self._next, self._size = self._next, (0.0, 0.0), 0
        if old_exposure > 0 < old + new:
            self._squares.append(
                (old * new_exposure - new * old_exposure) ** 2 / (old + new) / old_exposure / new_exposure
            )
        if len(self._squares) >= GROUP_SAMPLES - 1:
            kept = sorted(self._squares)[: -max(2, len(self._squares) // 10)]
            # Few samples may understate it, which would make noise look like change. Below 1e-12 it is rounding.
            self.dispersion = max(
                1e-12, sum(kept) / len(kept) / _TRIMMED_MEAN_OF_CHI2 * (1 + GROUP_SAMPLES / len(kept))
            )
