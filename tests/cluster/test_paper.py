"""MinE, selfish sites, trust, task sizes and replication, confirmed on one cluster of real daemons."""

from collections import Counter

import pytest

from nearload.lab.rig.cluster import Cluster
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from tests.cluster.sites import HOT_RATE, LONGEST_S, NEAR_AND_FAR, WORK_MS, reconfigure, three, traffic, wait_served

BIG_COST = 4


@pytest.fixture(scope="module")
def cluster():
    """A test that changes a site puts it back."""
    config = {"routes": [{"prefix": "/big", "cost": BIG_COST}]}
    with Cluster(three(far={"strategy": "selfish"}), rtt_ms=NEAR_AND_FAR, config=config) as cluster:
        yield cluster


def test_daemons_measure_their_round_trips(cluster):
    members = cluster["hot"].members
    cluster.wait_until(lambda: 12 <= members()["near"]["rtt_ms"] < 320 <= members()["far"]["rtt_ms"] < 640)


def test_a_calm_site_stays_local_and_a_hot_one_spills_to_the_near_site(cluster):
    hot = cluster["hot"]
    with traffic(cluster, {"hot": 3}) as calm:
        wait_served(cluster, calm, "hot")
        cluster.wait_until(lambda: hot.status()["fractions"] == {"hot": 1})
    with traffic(cluster, {"hot": HOT_RATE}) as load:
        cluster.wait_until(lambda: hot.share("near") > max(0.25, hot.share("far")))
        wait_served(cluster, load, "near")
    assert summarise(calm.records + load.records).failures == {}


def test_a_selfish_site_sets_its_own_row_in_a_cooperative_cluster(cluster):
    with traffic(cluster, {"far": HOT_RATE}) as load:
        cluster.wait_until(lambda: cluster["far"].share("far") < 0.75)
        cluster.wait_until(lambda: {record.site for record in list(load.records)} > {"far"})
        statuses = [site.status() for site in cluster]
    assert summarise(load.records).failures == {}
    assert not any("far" in exchange["origins"] for status in statuses for exchange in status["exchanges"])
    assert cluster["near"].members()["far"]["strategy"] == "selfish"


def test_trust_lists_and_a_cap_decide_who_gets_the_overflow(cluster):
    hot, near = cluster["hot"], cluster["near"]

    def fills_the_cap():
        own = near.members()["near"]
        return own["capacity"] and 0.19 < own["load"] / own["capacity"] < 0.26

    reconfigure(near, {"trust": {"serve_deny": ["hot"]}})
    cluster.wait_until(lambda: "trust lists" in hot.members()["near"]["reason"])
    received = near.backend.stats()["received"]
    try:
        with traffic(cluster, {"hot": HOT_RATE}) as load:
            cluster.wait_until(lambda: hot.share("far") > 0.25)
            wait_served(cluster, load, "far")
            assert near.backend.stats()["received"] == received
            reconfigure(near, {"trust": {"serve_deny": None, "max_foreign_load": 0.25}})
            cluster.wait_until(lambda: hot.share("near") and fills_the_cap())
            wait_served(cluster, load, "near")
    finally:
        reconfigure(near, {"trust": None})
    assert summarise(load.records).failures == {}


def test_request_sizes_weight_both_the_demand_and_the_split(cluster):
    hot = cluster["hot"]
    rates = {f"{hot.url}/big?work_ms={BIG_COST * WORK_MS}": 6, f"{hot.url}/small": 10}
    demand = 6 * BIG_COST + 10

    def work_follows_the_plan():
        work = Counter()
        for record in list(load.records)[-40:]:
            work[record.site] += BIG_COST if "/big" in record.arrival.url else 1
        planned = hot.share("near")
        return planned > 0.25 and work.total() > demand and abs(work["near"] / work.total() - planned) < 0.08

    with Load(schedule([Phase(LONGEST_S, rates)], poisson=False)) as load:
        cluster.wait_until(lambda: hot.members()["hot"]["demand"] == pytest.approx(demand, rel=0.1))
        cluster.wait_until(work_follows_the_plan)
        # Without the weights, the mean would be over twice the time of a small request.
        cluster.wait_until(lambda: 0.8 * WORK_MS < hot.members()["hot"]["service_ms"] < 1.5 * WORK_MS)
    assert summarise(load.records).failures == {}


def test_replicated_requests_run_at_two_sites_and_too_few_sites_is_a_warning():
    with Cluster(three(hot={"replicas": 2})) as cluster:
        hot = cluster["hot"]
        cluster.wait_until(lambda: max(hot.status()["fractions"].values()) == pytest.approx(0.5))
        hot.backend.set(work_ms=2000, workers=0)
        with traffic(cluster, {"hot": 5}) as gets, traffic(cluster, {"hot": 2}, method="POST") as posts:
            cluster.wait_until(lambda: len(gets.records) >= 5 and posts.elapsed_s > 1)
        # A second copy may still be on its way when the first has its response.
        due = 2 * len(gets.records) + len(posts.records)
        cluster.wait_until(lambda: sum(site.backend.stats()["received"] for site in cluster) >= due)
        runs = [site.backend.stats()["executions"] for site in cluster]
        for load, copies in ((gets, 2), (posts, 1)):
            assert load.records
            for record in load.records:
                assert record.ok
                assert sorted(run.get(record.arrival.id, 0) for run in runs) == [0] * (3 - copies) + [1] * copies
        # The first response wins, and the local backend is slow.
        assert any(record.arrival.id in runs[0] for record in gets.records)
        assert "hot" not in summarise(gets.records).shares
        assert not any("replicas" in warning for warning in hot.status()["warnings"])

        hot.backend.set(work_ms=1)
        for name in ("near", "far"):
            cluster[name].kill()
        cluster.wait_until(lambda: any("only 1 sites" in warning for warning in hot.status()["warnings"]))
        with traffic(cluster, {"hot": 5}) as alone:
            cluster.wait_until(lambda: alone.records)
        assert summarise(alone.records).shares == {"hot": 1}
