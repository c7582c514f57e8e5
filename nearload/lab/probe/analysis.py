"""The statistics of `nearload probe`, as in the paper's appendix.

For each step (a rate of background traffic) it gives the change of each peer's mean round trip from the first step, and
an analysis of variance (ANOVA) of whether traffic affects that mean. The fields of the two result classes are the keys
of `nearload probe --json`.
"""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nearload.lab.probe.measuring import Measurement

TRIMMED_SHARE = 0.05  # of the peers: those with the largest deviations are left out as outliers
SIGNIFICANCE = 0.05  # a lower p-value means that traffic does affect the round trip
MIN_SAMPLES = 2  # that a step needs in order to have a variance
SERIES_TOLERANCE = 1e-15  # the relative size of the term at which a series is cut off


@dataclass(frozen=True)
class PeerStep:
    """The figures of one peer at one step. A figure is None if too few samples came back."""

    mean_rtt_ms: float | None
    deviation: float | None
    """The relative change of the mean round trip from the first step; e in the paper."""
    p_value: float | None
    """The p-value of the hypothesis that the mean is the same in this step and in all before it."""
    samples: int
    lost: int
    achieved_kb_s: float
    refused: int


@dataclass(frozen=True)
class ProbeStep:
    """The figures of all peers at one rate of background traffic."""

    kb_s: float
    mean_deviation: float | None
    """The trimmed mean of the peers' deviations; μ in the paper."""
    deviation_spread: float | None
    """The standard deviation of the same deviations; σ in the paper."""
    constant_share: float | None
    """The share of the peers for which ANOVA finds no dependence on traffic up to this step."""
    peers: dict[str, PeerStep]


def analyse(steps_kb_s: Sequence[float], results: Mapping[str, Sequence[Measurement]]) -> list[ProbeStep]:
    steps = []
    for number, kb_s in enumerate(steps_kb_s, 1):
        peers = {name: _analyse_last_step(measurements[:number]) for name, measurements in results.items()}
        deviations = sorted(peer.deviation for peer in peers.values() if peer.deviation is not None)
        kept = deviations[: len(deviations) - int(TRIMMED_SHARE * len(deviations))]
        constant = [peer.p_value >= SIGNIFICANCE for peer in peers.values() if peer.p_value is not None]
        steps.append(ProbeStep(kb_s, _mean(kept), statistics.pstdev(kept) if kept else None, _mean(constant), peers))
    return steps


def _analyse_last_step(measurements: Sequence[Measurement]) -> PeerStep:
    latest = measurements[-1]
    base = _mean(measurements[0].rtts_ms)
    mean = _mean(latest.rtts_ms)
    groups = [measurement.rtts_ms for measurement in measurements if len(measurement.rtts_ms) >= MIN_SAMPLES]
    testable = len(groups) > 1 and len(latest.rtts_ms) >= MIN_SAMPLES
    return PeerStep(
        mean_rtt_ms=mean,
        deviation=(mean - base) / base if base and mean else None,
        p_value=anova_p_value(groups) if testable else None,
        samples=len(latest.rtts_ms),
        lost=latest.lost,
        achieved_kb_s=latest.achieved_kb_s,
        refused=latest.refused,
    )


def anova_p_value(groups: Sequence[Sequence[float]]) -> float:
    """Return the p-value of a one-way ANOVA. SciPy has one, but the container image does not include SciPy."""
    everything = [value for group in groups for value in group]
    total = len(everything) * statistics.pvariance(everything)
    within = sum(len(group) * statistics.pvariance(group) for group in groups)
    if within >= total:
        return 1.0
    # The upper tail of the F distribution, written in terms of the sums of squares.
    return _incomplete_beta(within / total, (len(everything) - len(groups)) / 2, (len(groups) - 1) / 2)


def _incomplete_beta(x: float, a: float, b: float) -> float:
    """Return the regularised incomplete beta function I_x(a, b), by a series on the side where it converges fast."""
    if x > (a + 1) / (a + b + 2):
        return 1 - _incomplete_beta(1 - x, b, a)
    if x == 0:
        return 0.0
    series = term = 1.0
    for n in itertools.count():
        term *= x * (a + b + n) / (a + 1 + n)
        series += term
        if term < SERIES_TOLERANCE * series:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return math.exp(a * math.log(x) + b * math.log1p(-x) - log_beta) * series / a


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None
