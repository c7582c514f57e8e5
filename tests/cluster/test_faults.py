"""Real daemons with TLS, under load, while sites fail."""

import signal
import time
from collections import Counter

import pytest

from nearload.lab.rig.cluster import Cluster
from nearload.lab.traffic.load import Load, summarise
from tests.cluster.sites import NEAR_AND_FAR, arrivals, run_on, site, three, traffic

# A daemon starts while the others are near their capacity, which leaves no processor for another test.
pytestmark = pytest.mark.alone


def test_killing_the_overflow_site_loses_no_get_and_repeats_no_post_and_it_comes_back():
    with Cluster(three(), rtt_ms=NEAR_AND_FAR, tls=True) as cluster:
        hot, near = cluster["hot"], cluster["near"]
        mixed = arrivals(cluster, {"hot": 70}, poisson=False) + arrivals(cluster, {"hot": 40}, method="POST", body=b"x")
        with Load(mixed) as load:
            cluster.wait_until(lambda: hot.share("near") > 0.35)
            run_on(cluster, load, 1)
            near.kill()
            cluster.wait_until(lambda: hot.share("near") == 0 and hot.share("far") > 0.25)
            near.start()
            cluster.wait_until(lambda: hot.share("near") > 0.35, timeout=10)
        assert summarise(record for record in load.records if record.arrival.method == "GET").failures == {}
        runs = sum((Counter(site.backend.stats()["executions"]) for site in cluster), Counter())
        assert {count for id, count in runs.items() if id.startswith("POST")} == {1}


def test_a_frozen_site_gets_no_new_requests_after_three_seconds():
    with Cluster(three(), rtt_ms=NEAR_AND_FAR, tls=True) as cluster:
        hot, near = cluster["hot"], cluster["near"]
        with traffic(cluster, {"hot": 110}, method="POST", poisson=False) as load:
            cluster.wait_until(lambda: hot.share("near") > 0.35)
            near.signal(signal.SIGSTOP)
            frozen_s = load.elapsed_s
            time.sleep(3)
            assert hot.share("near") == 0
            _, thawed_s = run_on(cluster, load, 1)
            near.signal(signal.SIGCONT)
            cluster.wait_until(lambda: hot.share("near") > 0.35, timeout=10)
            assert {member["state"] for member in near.members().values()} == {"alive"}
            assert near.members()["hot"]["rtt_ms"] < 30
        # A POST is never sent twice, so one that went to the frozen site could not have been served elsewhere.
        afterwards = summarise(load.records, frozen_s + 3, thawed_s)
        assert afterwards.failures == {}
        assert afterwards.shares.keys() == {"hot", "far"}


def test_restarting_each_site_in_turn_fails_no_request_that_entered_at_the_others():
    with Cluster([site(name) for name in "abc"], rtt_ms=10, tls=True) as cluster:
        for restarted, hot, calm in ("abc", "bca", "cab"):
            with traffic(cluster, {hot: 100, calm: 20}, method="POST", body=b"x", poisson=False) as load:
                cluster.wait_until(lambda: cluster[hot].share(restarted) > 0.15)  # noqa: B023
                run_on(cluster, load, 0.3)
                assert cluster[restarted].stop() == 0
                cluster[restarted].start()
                cluster.wait_joined()
            served = summarise(load.records)
            assert served.failures == {}
            assert restarted in served.shares
