"""The deviation table and the ANOVA of the paper's appendix."""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nearload.lab.probe.measuring import Measurement

TRIMMED_SHARE = 0.05
SIGNIFICANCE = 0.05
MIN_SAMPLES = 2
SERIES_TOLERANCE = 1e-15


@dataclass(frozen=True)
class PeerStep:
    """Figures are None where too few samples came back."""

    mean_rtt_ms: float | None
    deviation: float | None
    """e: the relative change of the mean round trip from the first step."""
    p_value: float | None
    """Of the hypothesis that the mean is the same in this step and in all before it."""
    samples: int
    lost: int
    achieved_kb_s: float
    refused: int


@dataclass(frozen=True)
class Step:
    kb_s: float
    mean_deviation: float | None
    """μ, over the peers, without the largest 5% of the deviations."""
    deviation_spread: float | None
    """σ of the same."""
    constant_share: float | None
    """The share of the peers for which ANOVA finds no dependence on traffic up to this step."""
    peers: dict[str, PeerStep]


def analyse(steps_kb_s: Sequence[float], results: Mapping[str, Sequence[Measurement]]) -> list[Step]:
    steps = []
    for number, kb_s in enumerate(steps_kb_s, 1):
        peers = {name: _latest_of(measurements[:number]) for name, measurements in results.items()}
        deviations = sorted(peer.deviation for peer in peers.values() if peer.deviation is not None)
        kept = deviations[: len(deviations) - int(TRIMMED_SHARE * len(deviations))]
        constant = [peer.p_value >= SIGNIFICANCE for peer in peers.values() if peer.p_value is not None]
        steps.append(Step(kb_s, _mean(kept), statistics.pstdev(kept) if kept else None, _mean(constant), peers))
    return steps


def _latest_of(measurements: Sequence[Measurement]) -> PeerStep:
    first, latest = measurements[0], measurements[-1]
    base, mean = _mean(first.rtts_ms), _mean(latest.rtts_ms)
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
    """One-way ANOVA. Not SciPy's, because the probe runs beside the daemon, whose image leaves SciPy out."""
    everything = [value for group in groups for value in group]
    total = len(everything) * statistics.pvariance(everything)
    within = sum(len(group) * statistics.pvariance(group) for group in groups)
    if within >= total:
        return 1.0
    return _incomplete_beta(within / total, (len(everything) - len(groups)) / 2, (len(groups) - 1) / 2)


def _incomplete_beta(x: float, a: float, b: float) -> float:
    """The regularised I_x(a, b), by its hypergeometric series on the side where that converges fast."""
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
