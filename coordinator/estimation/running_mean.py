"""The mean of a noisy series since its last change: steady while the series is, and quick after a step."""

import math
from collections import deque
from typing import Literal

CHANGE_DEVIANCE = 28.0
"""The evidence that counts as a change: about five standard errors."""
MEMORY_SAMPLES = 2048
MIN_DISPERSION = 1e-12
"""Below this, a difference is rounding."""

_OUTLIERS = 2
_RECENT_SAMPLES = 64
_PRIOR_SAMPLES = 10
_FINE_SAMPLES = 100
_COARSE_SAMPLES = 30
_SAMPLES_PER_COARSE = 10
_TRIMMED_SHARE = 0.05
_TRIMMED_MEAN_OF_CHI2 = 0.76
_MEDIAN_OF_CHI2 = 0.455
_COARSE_DISCOUNT = 1.5  # a median of few samples is rough, so it counts only where it is clearly the larger


class RunningMean:
    """Estimates amount / exposure, such as requests per ms or ms per request.

    A sample's variance is taken as dispersion × mean^power / exposure: power 1 suits counts and power 2 durations.
    The dispersion is 1 for Poisson arrivals and for exponential work, and is measured, never assumed.
    """

    def __init__(self, power: Literal[1, 2]) -> None:
        self._power = power
        self._amount = 0.0
        self._exposure = 0.0
        self._count = 0
        # Where a change may have happened, as (count, amount, exposure) since the last one. Sparser with age.
        self._marks: list[tuple[int, float, float]] = []
        self._start = (0, 0.0, 0.0)
        self.dispersion = 1.0
        self._fine: deque[float] = deque(maxlen=_FINE_SAMPLES)
        self._coarse: deque[float] = deque(maxlen=_COARSE_SAMPLES)
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RECENT_SAMPLES)
        self._last = self._last_group = self._group = (0.0, 0.0)
        self._grouped = 0

    @property
    def exposure(self) -> float:
        return self._exposure - self._start[2]

    @property
    def mean(self) -> float:
        return (self._amount - self._start[1]) / self.exposure if self.exposure > 0 else 0.0

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(self.dispersion * self.mean**self._power / self.exposure) if self.exposure > 0 else 0.0

    def restart(self) -> None:
        """Forget the mean, but not how noisy the series is."""
        self._amount = self._exposure = 0.0
        self._count = 0
        self._start = (0, 0.0, 0.0)
        self._marks = []

    def add(self, amount: float, exposure: float) -> None:
        if self.exposure > 0:
            self._marks.append((self._count, self._amount, self._exposure))
        self._count += 1
        self._amount += amount
        self._exposure += exposure
        self._recent.append((amount, exposure))
        self._cut_at_change()
        self._measure_dispersion(amount, exposure)
        if self._count % 4 == 0:
            count = self._count
            self._marks = [mark for mark in self._marks if count - mark[0] <= 4 * (mark[0] & -mark[0])]
            if count - self._start[0] > MEMORY_SAMPLES:
                self._start = self._marks.pop(0)

    def _cut_at_change(self) -> None:
        mean, whole = self.mean, self.exposure
        if mean <= 0:
            return
        _, start_amount, start_exposure = self._start
        needed = CHANGE_DEVIANCE * max(self.dispersion, MIN_DISPERSION)
        # The normal approximation is cheap, and rules out nearly every mark before any logarithm is taken.
        worth_a_look = needed * mean**self._power / (4 * whole)
        best = None
        for index, (_, amount, exposure) in enumerate(self._marks):
            before = exposure - start_exposure
            excess = amount - start_amount - mean * before
            if excess * excess > worth_a_look * before * (whole - before):
                deviance = self._deviance(amount - start_amount, before, mean)
                deviance += self._deviance(self._amount - amount, self._exposure - exposure, mean)
                if deviance > needed:
                    best, needed = index, deviance
        if best is not None and not self._is_outliers(self._marks[best]):
            # Totals begin again at the change, so that a large past cannot round a small present away.
            count, amount, exposure = self._marks[best]
            self._marks = [(c - count, a - amount, e - exposure) for c, a, e in self._marks[best + 1 :]]
            self._start = (0, 0.0, 0.0)
            self._count -= count
            self._amount -= amount
            self._exposure -= exposure

    def _is_outliers(self, mark: tuple[int, float, float]) -> bool:
        """Durations may have a heavy tail, so a rise must stand without its largest samples."""
        samples = self._count - mark[0]
        old_mean = (mark[1] - self._start[1]) / (mark[2] - self._start[2])
        if self._power == 1 or samples > _RECENT_SAMPLES or not self.mean > old_mean > 0:
            return False
        rest = sorted(list(self._recent)[-samples:], key=lambda each: each[0] - old_mean * each[1])[:-_OUTLIERS]
        amount, exposure = sum(each[0] for each in rest), sum(each[1] for each in rest)
        needed = CHANGE_DEVIANCE / 2 * max(self.dispersion, MIN_DISPERSION)
        return amount <= old_mean * exposure or self._deviance(amount, exposure, old_mean) < needed

    def _deviance(self, amount: float, exposure: float, mean: float) -> float:
        if exposure <= 0:
            return 0.0
        excess = max(amount / (exposure * mean), 1e-12) - 1
        if self._power == 1:
            return 2 * exposure * mean * ((1 + excess) * math.log1p(excess) - excess)
        return 2 * exposure * (excess - math.log1p(excess))

    def _measure_dispersion(self, amount: float, exposure: float) -> None:
        """From differences between neighbours, which a step barely touches. Bursts show only between groups."""
        self._compare(self._last, (amount, exposure), self._fine)
        self._last = (amount, exposure)
        self._group = (self._group[0] + amount, self._group[1] + exposure)
        self._grouped += 1
        if self._grouped < _SAMPLES_PER_COARSE:
            return
        self._compare(self._last_group, self._group, self._coarse)
        self._last_group, self._group, self._grouped = self._group, (0.0, 0.0), 0
        if len(self._fine) < _PRIOR_SAMPLES - 1:
            return
        kept = sorted(self._fine)[: -max(2, round(_TRIMMED_SHARE * len(self._fine)))]
        # Few samples may understate it, which would make noise look like change.
        self.dispersion = sum(kept) / len(kept) / _TRIMMED_MEAN_OF_CHI2 * (1 + _PRIOR_SAMPLES / len(kept))
        if len(self._coarse) >= 4:
            median = sorted(self._coarse)[(len(self._coarse) - 1) // 2]
            self.dispersion = max(self.dispersion, median / _MEDIAN_OF_CHI2 / _COARSE_DISCOUNT)

    def _compare(self, old: tuple[float, float], new: tuple[float, float], into: deque[float]) -> None:
        if old[1] <= 0 or old[0] + new[0] <= 0:
            return
        level = (old[0] + new[0]) / (old[1] + new[1]) if self._power == 1 else self.mean**2
        if level > 0:
            into.append((old[0] / old[1] - new[0] / new[1]) ** 2 / (level * (1 / old[1] + 1 / new[1])))
