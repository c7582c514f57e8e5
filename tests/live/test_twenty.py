from nearload.lab.cluster import Cluster
from nearload.lab.load import summarise
from tests.live.sites import site, traffic


def test_twenty_daemons_converge():
    names = [f"site-{number}" for number in range(20)]
    with Cluster([site(name) for name in names]) as cluster:

        def balanced():
            status = cluster[names[-1]].status()
            members = status["members"]
            return (
                sum(m["load"] for m in members) > 380 and max(m["use"] for m in members) < 0.6 and status["gap"] < 0.05
            )

        with traffic(cluster, {names[0]: 200, names[1]: 100, names[2]: 100}, poisson=False) as load:
            cluster.wait_until(balanced, timeout=60)
            since_s = load.elapsed_s
            cluster.wait_until(lambda: load.elapsed_s > since_s + 2)
        settled = summarise(load.records, since_s)
        assert settled.failures == {}
        assert max(settled.shares.values()) * 400 < 0.7 * 80
