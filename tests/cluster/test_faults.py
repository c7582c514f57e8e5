"""Real daemons with TLS, under load, while sites fail. Each test leaves all three sites running."""

import signal
from collections import Counter

import pytest

from nearload.lab.rig.cluster import Cluster
from nearload.lab.traffic.load import Load, summarise
from tests.cluster.sites import HOT_RATE, NEAR_AND_FAR, arrivals, three, traffic, wait_served


@pytest.fixture(scope="module")
def cluster():
    with Cluster(three(), rtt_ms=NEAR_AND_FAR, tls=True) as cluster:
        yield cluster


def wait_for_spill(cluster, load, origin, target):
    cluster.wait_until(lambda: cluster[origin].share(target) > 0.15, what=f"{origin} to plan a share at {target}")
    wait_served(cluster, load, target)


def test_killing_the_overflow_site_loses_no_get_and_repeats_no_post_and_it_comes_back(cluster):
    hot, near = cluster["hot"], cluster["near"]
    gets = arrivals(cluster, {"hot": HOT_RATE - 10}, seed=100)
    posts = arrivals(cluster, {"hot": 10}, seed=100, method="POST", body=b"x")
    with Load(gets + posts) as load:
        wait_for_spill(cluster, load, "hot", "near")
        near.kill()
        cluster.wait_until(lambda: hot.share("near") == 0 and hot.share("far") > 0.25)
        near.start()
        wait_for_spill(cluster, load, "hot", "near")
    assert summarise(record for record in load.records if record.arrival.method == "GET").failures == {}
    runs = sum((Counter(site.backend.stats()["executions"]) for site in cluster), Counter())
    assert {runs[post.id] for post in posts} == {0, 1}  # most were never sent


def test_a_frozen_site_gets_no_new_requests_once_its_share_has_expired(cluster):
    hot, near = cluster["hot"], cluster["near"]
    with traffic(cluster, {"hot": HOT_RATE}, method="POST") as load:
        wait_for_spill(cluster, load, "hot", "near")
        near.signal(signal.SIGSTOP)
        try:
            cluster.wait_until(lambda: hot.share("near") == 0 and hot.members()["near"]["rtt_ms"] is None)
            expired_s = load.elapsed_s
            for name in ("hot", "far"):
                wait_served(cluster, load, name)
            # A request is routed after it is sent, so only those that have ended by now prove anything.
            routed_s = max(record.at_s for record in list(load.records))
        finally:
            near.signal(signal.SIGCONT)
        wait_for_spill(cluster, load, "hot", "near")
        assert {member["state"] for member in near.members().values()} == {"alive"}
    # A POST is never sent twice, so one that went to the frozen site could not have been served elsewhere.
    meanwhile = summarise(load.records, expired_s, routed_s)
    assert meanwhile.failures == {}
    assert meanwhile.shares.keys() == {"hot", "far"}


@pytest.mark.parametrize(("restarted", "origin"), [("near", "hot"), ("hot", "near"), ("far", "hot")])
def test_restarting_a_site_fails_no_request_that_entered_at_the_others(cluster, restarted, origin):
    [third] = set(cluster.names) - {restarted, origin}
    # The far site gets a share only when the near one is busy too.
    rates = {origin: HOT_RATE, third: 14 if restarted == "far" else 4}
    with traffic(cluster, rates, method="POST", body=b"x") as load:
        wait_served(cluster, load, restarted, count=6)
        assert cluster[restarted].stop() == 0
        cluster[restarted].start()
        cluster.wait_joined()
    assert summarise(load.records).failures == {}
