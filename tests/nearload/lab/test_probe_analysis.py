"""The statistics of `nearload probe`, on made-up samples."""

import random

import pytest
from scipy.stats import f_oneway

from nearload.lab.probe.analysis import analyse, anova_p_value
from nearload.lab.probe.measuring import Measurement


def around(mean):
    return Measurement([mean - 1, mean, mean + 1])


def test_anova_covers_the_steps_so_far():
    results = {"steady": [around(10)] * 3, "congested": [around(10), around(11), around(20)]}
    first, second, third = analyse([10, 100, 1000], results)
    assert [step.constant_share for step in (first, second, third)] == [None, 1, 0.5]
    # F = 1.5 on 1 and 4 degrees of freedom
    assert second.peers["congested"].p_value == pytest.approx(0.2879, abs=1e-4)
    assert (first.mean_deviation, third.mean_deviation, third.deviation_spread) == (0, 0.5, 0.5)


def test_the_largest_twentieth_of_deviations_is_dropped():
    results = {str(peer): [around(10), around(11 if peer else 500)] for peer in range(20)}
    assert analyse([10, 20], results)[1].mean_deviation == pytest.approx(0.1)


def test_a_peer_that_stopped_responding_has_no_figures():
    _, step = analyse([10, 20], {"gone": [around(10), Measurement(lost=3)]})
    assert (step.mean_deviation, step.constant_share, step.peers["gone"].lost) == (None, None, 3)


@pytest.mark.parametrize(("steps", "samples"), [(2, 2), (3, 7), (8, 100), (16, 1000)])
def test_anova_agrees_with_scipy(steps, samples):
    rng = random.Random(steps)
    for drift in (0, 0.001, 0.01, 0.1, 1, 10):
        groups = [[rng.gauss(50 + drift * step, 1) for _ in range(samples + step)] for step in range(steps)]
        assert anova_p_value(groups) == pytest.approx(f_oneway(*groups).pvalue, rel=1e-6)
    assert (anova_p_value([[1, 1], [1, 1]]), anova_p_value([[1, 1], [2, 2]])) == (1, 0)
