"""Convergence of a cluster of twenty real daemons."""

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import summarise
from tests.cluster.sites import traffic

# Twenty daemons nearly fill two cores. Long work keeps the delays that come of that small beside a service time.
WORK = BackendSettings(workers=0, work_ms=1000, distribution="constant")
DEMAND = {"site-0": 10, "site-1": 5, "site-2": 5}
CAPACITY = 4  # requests a second at each site


@pytest.mark.alone
@pytest.mark.timeout(300)
def test_twenty_daemons_converge():
    # One backend without a limit stands in for twenty. Each daemon lets only four requests through to it at once.
    with Cluster([SiteSpec("backend", WORK, start=False)]) as backend_host:
        specs = [SiteSpec(f"site-{number}", urls=[backend_host["backend"].backend.url]) for number in range(20)]
        with Cluster(specs, config={"backend": {"concurrency": 4}}) as cluster:

            def balanced():
                status = cluster["site-19"].status()
                loads = [member["load"] or 0 for member in status["members"]]
                return sum(loads) > 0.95 * sum(DEMAND.values()) and max(loads) < CAPACITY / 2 and status["gap"] < 0.1

            with traffic(cluster, DEMAND) as load:
                cluster.wait_until(balanced, timeout=150)
                since_s = load.elapsed_s
                cluster.wait_until(lambda: load.elapsed_s > since_s + 4)
                sent = {origin: cluster[origin].status()["actual_fractions"] for origin in DEMAND}
    assert summarise(load.records, since_s).failures == {}
    for server in cluster.names:
        assert sum(rate * sent[origin].get(server, 0) for origin, rate in DEMAND.items()) < 0.75 * CAPACITY
