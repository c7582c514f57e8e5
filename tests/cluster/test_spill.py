import statistics

import pytest

from nearload.lab.rig.cluster import Cluster
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from tests.cluster.sites import NEAR_AND_FAR, three

CALM_S, SETTLED_S, END_S = 4, 12, 20


def test_a_calm_site_stays_local_and_a_hot_one_spills_to_the_near_site():
    with Cluster(three(), rtt_ms=NEAR_AND_FAR) as cluster:
        hot = cluster["hot"]
        cluster.wait_until(lambda: 12 <= hot.members()["near"]["rtt_ms"] < 17)
        cluster.wait_until(lambda: 160 <= hot.members()["far"]["rtt_ms"] < 165)
        phases = [Phase(CALM_S, {hot.url: 20}), Phase(END_S - CALM_S, {hot.url: 120})]
        rows = []
        with Load(schedule(phases, seed=1)) as load:
            cluster.wait_until(lambda: rows.append((load.elapsed_s, hot.status()["fractions"])) or load.done, 60)
    assert all(sum(row.values()) == pytest.approx(1) for _, row in rows)
    assert summarise(load.records).failures == {}
    assert summarise(load.records, 0, CALM_S).shares["hot"] > 0.95
    assert min(at_s for at_s, row in rows if row.get("near", 0) > 0.25) < CALM_S + 3
    settled = summarise(load.records, SETTLED_S)
    for name in cluster.names:
        planned = statistics.fmean(row.get(name, 0) for at_s, row in rows if SETTLED_S < at_s < END_S)
        assert settled.shares.get(name, 0) == pytest.approx(planned, abs=0.05)
    assert settled.mean_ms < 100
