"""The deviation table and the ANOVA of the paper's appendix."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nearload.lab.probe import Measurement

TRIMMED_SHARE = 0.05
SIGNIFICANCE = 0.05
MIN_SAMPLES = 2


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
    from scipy.stats import f_oneway  # takes seconds, which `nearload --help` must not pay

    first, latest = measurements[0], measurements[-1]
    base, mean = _mean(first.rtts_ms), _mean(latest.rtts_ms)
    groups = [measurement.rtts_ms for measurement in measurements if len(measurement.rtts_ms) >= MIN_SAMPLES]
    testable = len(groups) > 1 and len(latest.rtts_ms) >= MIN_SAMPLES
    return PeerStep(
        mean_rtt_ms=mean,
        deviation=(mean - base) / base if base and mean else None,
        p_value=float(f_oneway(*groups).pvalue) if testable else None,
        samples=len(latest.rtts_ms),
        lost=latest.lost,
        achieved_kb_s=latest.achieved_kb_s,
        refused=latest.refused,
    )


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None
