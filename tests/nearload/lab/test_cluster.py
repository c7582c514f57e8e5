"""The rig's `Cluster` of real daemons."""

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import ProcessFailed


def test_daemons_measure_the_emulated_distance_and_notice_a_cut():
    with Cluster(["a", "b"], rtt_ms=300) as cluster:
        a, b = cluster
        # The link is long, so that one probe within the upper bound gets through even on a busy machine.
        cluster.wait_until(lambda: 300 <= (a.members()["b"]["rtt_ms"] or 0) < 450)
        assert fetch(b.url).json()["site"] == "b"
        cluster.cut("a", "b")
        cluster.wait_until(lambda: a.members()["b"]["rtt_ms"] is None)
        cluster.heal("a", "b")
        cluster.wait_joined()
    assert not any(process.running for process in (a.process, b.process, b.backend.process, cluster.relays.process))
    assert not cluster.folder.exists()


def test_a_daemon_that_cannot_start_says_why():
    cluster = Cluster([SiteSpec("a", config={"rooting": "adaptive"})])
    with pytest.raises(ProcessFailed, match="unknown key rooting"), cluster:
        pass
    assert not cluster["a"].backend.process.running
