"""Real daemons in one cluster, some steering HAProxy and some with the built-in forwarder."""

import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from tests.node.dataplane.builtin import grpc_service
from tests.node.dataplane.haproxy.rig import PROGRAM, HAProxy
from tests.node.dataplane.haproxy.test_grpc import assert_every_kind_of_call_works

pytestmark = pytest.mark.system

WORK_MS = 200
BACKEND = BackendSettings(workers=4, work_ms=WORK_MS)
HOT_RATE = 30  # a site can serve 20 a second
STEERED = {"dataplane": {"kind": "haproxy", "socket": "haproxy.sock", "threads": 1}}
HOT, STEERED_PEER, BUILTIN = "Kraków ~1", "paris", "São Paulo ~2"
GRPC_SERVICES = {STEERED_PEER: "steered", BUILTIN: "builtin"}


@pytest.fixture(scope="module")
def grpc_servers():
    """Each runs one service for all sites: one behind HAProxy, and one behind the built-in forwarder."""
    with Ports() as ports:
        servers = {name: grpc_service.Server(ports.take(), "server") for name in (STEERED_PEER, BUILTIN)}
        yield servers
        for server in servers.values():
            server.stop()


@pytest.fixture(scope="module")
def cluster(grpc_servers):
    """The daemons start first, and wait for their HAProxy."""
    if not PROGRAM:
        pytest.skip("needs haproxy")

    def config(name):
        services = {service: {"hosts": [service]} for service in GRPC_SERVICES.values()}
        if name in grpc_servers:
            health = {"grpc_service": "", "interval_s": 0.2, "ramp_s": 0}
            backend = {"urls": [grpc_servers[name].url], "protocol": "http2", "health": health}
            services[GRPC_SERVICES[name]]["backend"] = backend
        return {"services": services, "relief": False} | ({} if name == BUILTIN else STEERED)

    sites = [SiteSpec(name, BACKEND, config=config(name)) for name in (HOT, STEERED_PEER, BUILTIN)]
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


def overload(site, method="GET"):
    return Load(schedule([Phase(110, {site.url: HOT_RATE})], method=method, poisson=False))


def await_spill(cluster, site):
    others = [name for name in cluster.names if name != site.name]
    cluster.wait_until(lambda: all(site.share(name) > 0.05 for name in others) and site.share(site.name) < 0.6)


def watch(load, seconds, look=lambda: None):
    """Waits, and returns the period of the load that has passed, with what `look` returned during it."""
    since_s, seen = load.elapsed_s, []
    while load.elapsed_s < since_s + seconds:
        seen.append(look())
        time.sleep(0.05)
    return (since_s, load.elapsed_s), seen


@pytest.mark.parametrize("entry", [HOT, STEERED_PEER, BUILTIN], ids=["steered", "steered host", "builtin"])
@pytest.mark.parametrize("service", GRPC_SERVICES.values())
def test_every_kind_of_grpc_call_crosses_between_both_kinds_of_site(cluster, entry, service):
    assert_every_kind_of_call_works(cluster[entry].config["listen"], service)


def test_a_builtin_site_spills_to_steered_ones(cluster):
    site = cluster[BUILTIN]
    with overload(site) as load:
        await_spill(cluster, site)
        period, _ = watch(load, 1.5)
        records = load.stop()
    assert summarise(records).failed == 0
    assert summarise(records, *period).shares.keys() == set(cluster.names)
    assert WORK_MS * 0.95 < site.members()[STEERED_PEER]["service_ms"] < WORK_MS * 2


def test_a_steered_site_spills_by_its_fractions_through_a_reload_and_its_daemons_death(cluster):
    site, haproxy = cluster[HOT], cluster.haproxies[HOT]
    # A POST is never sent twice, so no retry can hide a failure.
    with overload(site, "POST") as load:
        await_spill(cluster, site)
        steady, rows = watch(load, 4, lambda: site.status()["fractions"])
        assert site.members()[HOT]["demand"] == pytest.approx(HOT_RATE, rel=0.25)
        assert 'nearload_requests_total{code="2xx",origin="user"}' in fetch(f"{site.admin_url}/metrics").body.decode()

        for instance in cluster.haproxies.values():
            instance.reload()
        cluster.wait_until(lambda: haproxy.relayed_share() > 0.3)
        await_spill(cluster, site)

        site.kill()
        last_share = haproxy.relayed_share()
        orphaned, _ = watch(load, 4)
        records = load.stop()

    failed = [(round(one.at_s, 1), one.status or one.error, round(one.latency_ms)) for one in records if not one.ok]
    assert not failed, f"{steady=} {orphaned=} {last_share=} {failed[::10]}\n{haproxy.process.log()}{site.log()}"
    for name, share in summarise(records, *steady).shares.items():
        assert share == pytest.approx(statistics.fmean(row.get(name, 0) for row in rows), abs=0.05)
    assert last_share > 0.3
    assert 1 - summarise(records, *orphaned).shares.get(HOT, 0) == pytest.approx(last_share, abs=0.05)
    assert all(count == 1 for peer in cluster for count in peer.backend.stats()["executions"].values())
