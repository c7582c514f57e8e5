"""Systematic sampling of the sites for a request's copies."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.model.placement import place

DRAWS = 3000


@pytest.mark.parametrize(
    ("copies", "shares"),
    [(1, [0.95, 0.05, 0]), (2, [0.5, 0.3, 0.15, 0.05]), (3, [0.1, 1 / 3, 0.3, 0, 0.2, 1 / 15])],
)
def test_each_site_gets_a_copy_with_probability_r_times_rho(copies, shares):
    row = dict(zip("abcdef", shares, strict=False))
    counts = Counter(site for n in range(DRAWS) for site in place(row, copies, (n + 0.5) / DRAWS))
    for site, share in row.items():
        assert counts[site] == pytest.approx(copies * share * DRAWS, abs=1)


@given(
    st.lists(st.floats(0, 1) | st.just(0.1), max_size=12),
    st.integers(1, 5),
    st.floats(0, 1, exclude_max=True) | st.just(1 - 2**-53),
)
def test_copies_are_distinct_whatever_the_shares(shares, copies, draw):
    row = {str(n): share for n, share in enumerate(shares)}
    sites = place(row, copies, draw)
    assert len(sites) == len(set(sites)) == min(copies, sum(share > 0 for share in shares))
    assert all(row[site] > 0 for site in sites)
