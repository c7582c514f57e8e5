"""Services and affinity on real daemons, alone and in one cluster with daemons of earlier releases."""

import re
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import socketio
from prometheus_client.parser import text_string_to_metric_families

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import accepts
from nearload.lab.rig.services import SampleBackend
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from tests.cluster.sites import PATIENT
from tests.compatibility.versions import TODAY, nearload

SLOW = BackendSettings(workers=4, work_ms=200, distribution="constant")  # 20 requests a second
RTT_MS = [[0, 40, 6], [40, 0, 40], [6, 40, 0]]
TOKEN = "t" * 16
CONFIG = PATIENT | {"admin_token": TOKEN}


@pytest.fixture(
    scope="module",
    params=[
        pytest.param({}, id="today"),
        pytest.param({"far": "0.2", "plain": "0.1"}, id="to-earlier-releases", marks=pytest.mark.system),
        pytest.param({"entry": "0.2"}, id="from-0.2", marks=pytest.mark.system),
    ],
)
def cluster(request, released):
    """The plain site has no named service. It is the nearest, and idle, so it would get whatever could reach it."""
    env = {name: released(version).env for name, version in request.param.items()}
    sites = [SiteSpec(name, SLOW, start=False) for name in ("entry", "far", "plain")]
    with Cluster(sites, rtt_ms=RTT_MS, tls=True, config=CONFIG) as cluster, ExitStack() as stack:
        cluster.chat, cluster.earlier = {}, env.keys()
        cluster.io_ports = ports = [cluster.ports.take() for _ in range(4)]
        io = cluster.spawn([sys.executable, Path(__file__).with_name("socket_io.py"), *map(str, ports)], "io.log")
        for name, own_ports in (("entry", ports[:2]), ("far", ports[2:])):
            backend = SampleBackend(f"chat at {name}", cluster.ports.take(), SLOW, cluster.folder / f"chat-{name}.log")
            stack.callback(backend.kill)
            cluster.chat[name] = backend.start()  # before the daemon, whose first health check would take it out
            urls = [f"http://127.0.0.1:{port}" for port in own_ports]
            services = {
                "chat": {"prefix": "/chat", "backend": {"urls": [backend.url], "concurrency": 4}},
                "io": {"prefix": "/socket.io/", "backend": {"urls": urls}, "affinity": {"key": "cookie:io"}},
                "rare": {"hosts": ["rare.test"], "backend": {"urls": [backend.url]} if name == "far" else None},
            }
            cluster[name].configure({"services": services})
            cluster[name].start(wait=False, env=env.get(name))
        cluster["plain"].start(env=env.get("plain"))
        io.wait_for(lambda: accepts(ports[-1]))
        for each in cluster:
            each.wait_ready()
        cluster.wait_joined()
        cluster.wait_until(lambda: service(cluster["entry"], "rare")["ready"])
        if "entry" in env:  # 0.2 reports a service as ready up to a tenth of a second before it can relay
            cluster.wait_until(lambda: fetch(cluster["entry"].url, headers={"Host": "rare.test"}).status == 200)
        yield cluster


def service(site, name):
    return fetch(f"{site.admin_url}/status?service={name}").json()


def test_a_service_that_only_a_far_site_hosts_is_reached(cluster):
    before = cluster.chat["far"].stats()["served"]
    response = fetch(cluster["entry"].url, headers={"Host": "Rare.test:80"})
    assert (response.status, cluster.chat["far"].stats()["served"]) == (200, before + 1)
    status = service(cluster["entry"], "rare")
    assert (status["hosted"], status["fractions"]) == (False, {"far": 1})
    assert "does not have this service" in status["members"][2]["reason"]
    assert fetch(f"{cluster['entry'].admin_url}/status?service=other").status == 404


def test_one_service_spills_while_another_stays_and_a_third_comes_and_goes(cluster):
    entry = cluster["entry"]
    calm, hot = (
        Load(schedule([Phase(100, {url: rate})], method="POST", poisson=False))
        for url, rate in ((entry.url, 4), (f"{entry.url}/chat", 26))
    )
    with calm, hot:
        cluster.wait_until(lambda: service(entry, "chat")["actual_fractions"].get("far", 0) > 0.25)
        for added in ({"prefix": "/new"}, None):
            entry.configure({"services": {"new": added}})
            entry.reload()
            cluster.wait_until(lambda added=added: ("new" in entry.status()["services"]) == bool(added))
        cluster.wait_until(lambda: service(entry, "chat")["fractions"].get("far", 0) > 0.25)
        shown = nearload(TODAY, "status", "--config", entry.config_path, cwd=cluster.folder)
        text = fetch(f"{entry.admin_url}/metrics").body.decode()
    for load, places in ((calm, {"entry"}), (hot, {"chat at entry", "chat at far"})):
        assert (summarise(load.records).failures, summarise(load.records).shares.keys()) == ({}, places)
    assert cluster["plain"].backend.stats()["executions"] == {}
    assert re.search(r"chat +ready +(entry|far) \d+%, (entry|far) \d+%", shown), shown
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    demand = {each.labels.get("service"): each.value for each in samples if each.name.endswith("_demand_per_second")}
    assert demand[None] == demand["default"] < 8 < demand["chat"]
    for site in cluster:
        # Earlier releases keep their warning about joining for a while after they have joined.
        stale = "still trying to join" if site.name in cluster.earlier else None
        warnings = [each for each in site.status()["warnings"] if "event loop lags" not in each]  # the machine's doing
        assert [each for each in warnings if not (stale and stale in each)] == []


def test_socket_io_sessions_stay_with_their_backends_at_two_sites(cluster):
    entry = cluster["entry"]
    drain = ("drain", "--config", entry.config_path, "--service", "io")
    with ExitStack() as stack:

        def connect():
            client = socketio.Client(reconnection=False)
            client.connect(entry.url, transports=["polling"], wait_timeout=20)
            stack.callback(client.eio.disconnect, abort=True)  # or it waits for its last poll to time out
            return client, client.call("where", timeout=20)

        def connect_until(ports):
            sessions = []
            cluster.wait_until(lambda: sessions.append(connect()) or {port for _, port in sessions} >= set(ports))
            return sessions

        assert "the service 'io' of 'entry' is drained" in nearload(TODAY, *drain, cwd=cluster.folder)
        assert [name for name, each in entry.status()["services"].items() if each["draining"]] == ["io"]
        sessions = connect_until(cluster.io_ports[2:])
        assert fetch(f"{entry.admin_url}/drain", "DELETE", headers={"Authorization": f"Bearer {TOKEN}"}).status == 200
        sessions += connect_until(cluster.io_ports[:2])
        for client, port in sessions * 5:
            assert client.call("where", timeout=20) == port
