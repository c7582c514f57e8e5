"""Selfish sites, trust, task sizes and replication on real daemons."""

from collections import Counter

import pytest

from nearload.lab.rig.cluster import Cluster
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from tests.cluster.sites import LONGEST_S, NEAR_AND_FAR, run_on, three, traffic


def test_a_selfish_site_sets_its_own_row_in_a_cooperative_cluster():
    with Cluster(three(hot={"strategy": "selfish"}), rtt_ms=NEAR_AND_FAR) as cluster:
        with traffic(cluster, {"hot": 110}, poisson=False) as load:
            cluster.wait_until(lambda: 0.4 < cluster["hot"].share("near") < 0.55)
            span = run_on(cluster, load, 2)
            statuses = [site.status() for site in cluster]
        assert summarise(load.records, *span).shares["near"] == pytest.approx(0.47, abs=0.12)
        assert not any("hot" in exchange["origins"] for status in statuses for exchange in status["exchanges"])
        assert cluster["near"].members()["hot"]["strategy"] == "selfish"


def test_trust_lists_and_a_cap_decide_who_gets_the_overflow():
    with Cluster(three(near={"trust": {"serve_deny": ["hot"]}}), rtt_ms=NEAR_AND_FAR) as cluster:
        hot, near = cluster["hot"], cluster["near"]
        with traffic(cluster, {"hot": 110}, poisson=False) as load:
            cluster.wait_until(lambda: hot.share("far") > 0.25)
            assert "trust lists" in hot.members()["near"]["reason"]
            assert near.backend.stats()["received"] == 0
            near.configure({"trust": {"serve_deny": None, "max_foreign_load": 0.25}})
            near.reload()
            cluster.wait_until(lambda: near.members()["near"]["capacity"] and 15 < near.members()["near"]["load"] < 21)
            run_on(cluster, load, 1)
            since_s, until_s = run_on(cluster, load, 2)
        served = summarise(load.records, since_s, until_s)
        assert 14 < served.shares["near"] * served.requests / (until_s - since_s) < 22
        assert summarise(load.records).failures == {}


def test_request_sizes_weight_both_the_demand_and_the_split():
    routes = [{"prefix": "/big", "cost": 4}]
    with Cluster(three(), rtt_ms=NEAR_AND_FAR, config={"routes": routes}) as cluster:
        hot = cluster["hot"]
        rates = {f"{hot.url}/big?work_ms=200": 20, f"{hot.url}/small": 35}
        with Load(schedule([Phase(LONGEST_S, rates)], poisson=False)) as load:
            cluster.wait_until(lambda: 105 < hot.members()["hot"]["demand"] < 125 and 0.4 < hot.share("near") < 0.55)
            since_s, until_s = run_on(cluster, load, 3)
            planned, service_ms = hot.share("near"), hot.members()["hot"]["service_ms"]
        work = Counter()
        for record in load.records:
            work[record.site] += (since_s < record.at_s < until_s) * (4 if "/big" in record.arrival.url else 1)
        assert work["near"] / work.total() == pytest.approx(planned, abs=0.08)
        assert service_ms == pytest.approx(50, rel=0.2)


def test_replicated_requests_run_at_two_sites_and_too_few_sites_is_a_warning():
    with Cluster(three(hot={"replicas": 2}), rtt_ms=NEAR_AND_FAR) as cluster:
        hot = cluster["hot"]
        cluster.wait_until(lambda: hot.status()["fractions"] == pytest.approx({"hot": 0.5, "near": 0.5}))
        hot.backend.set(work_ms=400, workers=0)
        with traffic(cluster, {"hot": 5}, poisson=False) as gets, traffic(cluster, {"hot": 2}, method="POST") as posts:
            cluster.wait_until(lambda: len(gets.records) >= 10 and posts.records)
        # A second copy may still be on its way when the first has answered.
        due = 2 * len(gets.records) + len(posts.records)
        cluster.wait_until(lambda: sum(site.backend.stats()["received"] for site in cluster) >= due)
        runs = [site.backend.stats()["executions"] for site in cluster]
        for load, copies in ((gets, 2), (posts, 1)):
            for record in load.records:
                assert record.ok
                assert sorted(run.get(record.arrival.id, 0) for run in runs) == [0] * (3 - copies) + [1] * copies
        assert "hot" not in summarise(gets.records).shares  # the first answer wins, and home is slow
        assert not any("replicas" in warning for warning in hot.status()["warnings"])
        for name in ("near", "far"):
            cluster[name].kill()
        cluster.wait_until(lambda: any("only 1 sites" in warning for warning in hot.status()["warnings"]))
        with traffic(cluster, {"hot": 5}, poisson=False) as alone:
            cluster.wait_until(lambda: alone.records)
        assert summarise(alone.records).shares == {"hot": 1}
