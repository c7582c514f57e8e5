"""Real daemons, some in front of HAProxy and some forwarding by themselves."""

import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from tests.node.dataplane.haproxy.rig import PROGRAM, HAProxy

WORK_MS = 200
BACKEND = BackendSettings(workers=4, work_ms=WORK_MS)
HOT_RATE = 30  # a site can serve 20 a second
STEERED = {"dataplane": {"kind": "haproxy", "socket": "haproxy.sock", "threads": 1}}
HOT, STEERED_PEER, BUILTIN = "Kraków ~1", "paris", "São Paulo ~2"


@pytest.fixture(scope="module")
def cluster():
    """The daemons start first, and wait for their HAProxy."""
    if not PROGRAM:
        pytest.skip("needs haproxy")
    sites = [
        SiteSpec(name, BACKEND, config={} if name == BUILTIN else STEERED) for name in (HOT, STEERED_PEER, BUILTIN)
    ]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nl-")))
        cluster = stack.enter_context(Cluster(sites, rtt_ms=10, tls=True, wait=False, folder=folder))
        cluster.haproxies = {name: HAProxy(cluster[name].config_path) for name in (HOT, STEERED_PEER)}
        cluster.wait_until(lambda: "is awaited" in cluster[HOT].log(), 60)
        for haproxy in cluster.haproxies.values():
            stack.callback(haproxy.kill)
            haproxy.start()
        cluster.wait_joined()
        cluster.wait_until(lambda: all(site.status()["backend_health"] == 1 for site in cluster))
        yield cluster
        assert "Traceback" not in "".join(site.log() for site in cluster)


def heat(site, method="GET"):
    return Load(schedule([Phase(110, {site.url: HOT_RATE})], method=method, poisson=False))


def await_spill(cluster, site):
    others = [name for name in cluster.names if name != site.name]
    cluster.wait_until(lambda: all(site.share(name) > 0.05 for name in others) and site.share(site.name) < 0.6)


def watch(load, seconds, look=lambda: None):
    """The period that has passed, and what `look` gave during it."""
    since_s, seen = load.elapsed_s, []
    while load.elapsed_s < since_s + seconds:
        seen.append(look())
        time.sleep(0.05)
    return (since_s, load.elapsed_s), seen


def test_a_builtin_site_spills_to_steered_ones(cluster):
    site = cluster[BUILTIN]
    with heat(site) as load:
        await_spill(cluster, site)
        period, _ = watch(load, 1.5)
        records = load.stop()
    assert summarise(records).failed == 0
    assert summarise(records, *period).shares.keys() == set(cluster.names)
    assert WORK_MS * 0.95 < site.members()[STEERED_PEER]["service_ms"] < WORK_MS * 2


def test_a_steered_site_spills_by_its_fractions_through_a_reload_and_its_daemons_death(cluster):
    site, haproxy = cluster[HOT], cluster.haproxies[HOT]
    # A POST is never sent twice, so no retry can hide a failure.
    with heat(site, "POST") as load:
        await_spill(cluster, site)
        steady, rows = watch(load, 4, lambda: site.status()["fractions"])
        assert site.members()[HOT]["demand"] == pytest.approx(HOT_RATE, rel=0.25)
        assert 'nearload_requests_total{code="2xx",origin="user"}' in fetch(f"{site.admin_url}/metrics").body.decode()

        for instance in cluster.haproxies.values():
            instance.reload()
        cluster.wait_until(lambda: haproxy.away() > 0.3)
        await_spill(cluster, site)

        site.kill()
        last_away = haproxy.away()
        orphaned, _ = watch(load, 4)
        records = load.stop()

    failed = [(round(one.at_s, 1), one.status or one.error, round(one.latency_ms)) for one in records if not one.ok]
    assert not failed, f"{steady=} {orphaned=} {last_away=} {failed[::10]}\n{haproxy.process.log()}{site.log()}"
    for name, share in summarise(records, *steady).shares.items():
        assert share == pytest.approx(statistics.fmean(row.get(name, 0) for row in rows), abs=0.05)
    assert last_away > 0.3
    assert 1 - summarise(records, *orphaned).shares.get(HOT, 0) == pytest.approx(last_away, abs=0.05)
    assert all(count == 1 for peer in cluster for count in peer.backend.stats()["executions"].values())
