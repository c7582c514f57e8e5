"""The daemon of each earlier release beside today's, with the certificates and configs that the release makes."""

import json
import re
import tempfile
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gossip.messages import Ping
from gossip.signing import PublicKey
from nearload import certs
from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from node.tls.credentials import Credentials
from tests.cluster.sites import PATIENT
from tests.compatibility.surface import PACKAGES
from tests.compatibility.versions import TODAY, keys, nearload, python
from tests.node.dataplane.haproxy.rig import PROGRAM, HAProxy
from tests.node.tls.member import record_held_by, say

pytestmark = pytest.mark.system

NAMES = OLD, NEW = "Kraków", "São Paulo"
BACKEND = BackendSettings(workers=4, work_ms=200)
HOT_RATE = 24  # a site can serve 20 a second
RELAYED = 15
SET_BY_THE_RIG = ("listen", "peer_listen", "relay_listen", "admin_listen", "join", "backend")
STEERED = {
    "dataplane": {"kind": "haproxy", "socket": "haproxy.sock", "threads": 1},
    "backend": {"health": {"path": "/healthz", "interval_s": 0.2, "ramp_s": 0.2}},
    "routes": [{"prefix": "/home", "local": True}],
    "trusted_proxies": ["192.0.2.0/24"],
}
# Other tests cover these metrics, which appear only with HAProxy, affinity or several services.
NEED_OTHER_CONFIG = ("nearload_haproxy_up", "nearload_affinity_", "nearload_by_service_")
LIST_ROUTES = """
try:
    from node.admin.api import admin_app
except ImportError:
    from node.admin import admin_app  # 0.1
for route in admin_app(None).router.routes():
    print(route.method, route.resource.canonical)
"""


@pytest.fixture(scope="module")
def configs(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    nearload(release, "certs", "ca", cwd=folder)
    nearload(release, "certs", "issue", *NAMES, cwd=folder)
    found = {}
    for name in NAMES:
        nearload(release, "init", name, "--certs", folder / "certs", "--force", cwd=folder)
        written = tomllib.loads((folder / "nearload.toml").read_text())
        found[name] = {key: value for key, value in written.items() if key not in SET_BY_THE_RIG}
    return found


@contextmanager
def two_sites(configs, changes):
    """No daemon runs yet. pytest's own folders are too long for the path of a Unix socket."""
    sites = [SiteSpec(name, BACKEND, config=configs[name] | changes.get(name, {}), start=False) for name in NAMES]
    with (
        tempfile.TemporaryDirectory(prefix="nl-") as folder,
        Cluster(sites, config=PATIENT, folder=Path(folder)) as cluster,
    ):
        yield cluster
        assert not [site.log() for site in cluster if "Traceback (most" in site.log()]


@pytest.fixture(scope="module", params=["fractions", "adaptive"])
def cluster(request, release, configs):
    with two_sites(configs, {name: {"routing": request.param} for name in NAMES}) as cluster:
        # A verbose Python logs each file that it loads.
        for name, side in zip(NAMES, (release, TODAY), strict=True):
            cluster[name].start(wait=False, env=side.env | {"PYTHONVERBOSE": "1"})
        cluster.wait_joined()
        assert {site.status()["routing"] for site in cluster} == {request.param}
        yield cluster


def spill(cluster, hot, cold):
    """A POST is never sent twice, so no retry can hide a failure."""
    phases = [Phase(60, {cluster[hot].url: HOT_RATE})]
    with Load(schedule(phases, seed=NAMES.index(hot), method="POST", poisson=False)) as load:
        cluster.wait_until(lambda: cluster[hot].share(cold) > 0.1, what="a planned share")
        cluster.wait_until(lambda: sum(one.site == cold for one in list(load.records)) >= RELAYED, what="relays")
        return summarise(load.stop())


@pytest.fixture(scope="module")
def spilled(cluster):
    return {hot: spill(cluster, hot, cold) for hot, cold in (NAMES, NAMES[::-1])}


def metrics(site):
    families = text_string_to_metric_families(fetch(f"{site.admin_url}/metrics").body.decode())
    return {(one.name, family.type, *sorted(one.labels)) for family in families for one in family.samples}


def test_each_daemon_runs_only_its_own_code(release, cluster):
    for name, side in zip(NAMES, (release, TODAY), strict=True):
        loaded = re.findall(r"^# code object from '?(/.*?)'?$", cluster[name].log(), re.MULTILINE)
        roots = {
            root
            for root in (release.folder, TODAY.folder)
            for package in PACKAGES
            if any(file.startswith(f"{root}/{package}/") for file in loaded)
        }
        assert roots == {side.folder}


def test_they_spill_both_ways_over_tls_and_no_request_fails(cluster, spilled):
    for site in cluster:
        assert spilled[site.name].failures == {}
        assert spilled[site.name].shares.keys() == set(NAMES)
        assert site.status()["certificate_expires_at"]
        assert set(site.backend.stats()["executions"].values()) == {1}


def test_a_penalty_binds_beside_the_release_and_overload_still_spills(release, configs):
    with two_sites(configs, {NEW: {"penalty_ms": 20_000}}) as cluster:
        for name, side in zip(NAMES, (release, TODAY), strict=True):
            cluster[name].start(wait=False, env=side.env)
        cluster.wait_joined()
        # At 60% utilisation beside an idle peer, a site without a penalty would relay nearly half.
        with Load(schedule([Phase(60, {cluster[NEW].url: HOT_RATE / 2})], method="POST", poisson=False)) as load:
            cluster.wait_until(lambda: len(load.records) > 100, what="requests")
            assert cluster[NEW].share(OLD) == 0
            assert summarise(load.stop()).shares.get(OLD, 0) < 0.05
        assert spill(cluster, NEW, OLD).failures == {}


def test_the_release_passes_a_signed_record_on_intact(release, released, cluster, spilled, tmp_path):
    folder = Path(cluster[NEW].config["tls"]["ca"]).parent
    third = Credentials(certs.issue(folder, "third", out=tmp_path), "third")
    (old,), (new,) = (say(site, third, "third", Ping(1, 0, b"any key")) for site in cluster)
    assert (old.key is None) == (release == released("0.1"))  # which signs nothing
    assert PublicKey(new.key).has_signed(record_held_by(cluster[OLD], third, "third", NEW))
    assert [warning for site in cluster for warning in site.status()["warnings"] if "refused" in warning] == []


@pytest.mark.parametrize(("path", "example"), [("/status", "exchanges.partner"), ("/history", "gap")])
def test_every_json_key_is_still_there(cluster, spilled, path, example):
    old, new = (keys(fetch(site.admin_url + path).json(), NAMES) for site in cluster)
    assert example in old
    assert old - new == set()


def test_every_metric_is_still_there_with_its_labels(release, cluster, spilled):
    for site in cluster:
        assert fetch(site.url, headers={"Content-Length": "many"}).status == 400  # so that there is an error to count
    old, new = map(metrics, cluster)
    assert old - new == set()
    # A metric without a sample is not printed, so the old manual says whether this run has brought out all of them.
    [manual] = release.folder.glob("docs/**/monitoring.md")
    documented = set(re.findall(r"\bnearload_\w+", manual.read_text()))
    documented = {name for name in documented if not name.startswith(NEED_OTHER_CONFIG)}
    assert documented
    assert {name for name in documented if not any(found[0].startswith(name) for found in old)} == set()


def test_every_admin_route_responds_alike(release, cluster, spilled):
    routes = [line.split() for line in python(release, "-c", LIST_ROUTES).splitlines()]
    assert routes[-1] == ["DELETE", "/drain"]  # so the sites end in service

    def responses(site):
        token = {"Authorization": f"Bearer {site.config['admin_token']}"}
        for method, path in routes:
            response = fetch(site.admin_url + path.format(name="index.html"), method, headers=token)
            yield method, path, response.status, response.headers.get_content_type()

    old, new = (list(responses(site)) for site in cluster)
    assert {status for _, _, status, _ in old} == {200}
    assert new == old


@pytest.mark.parametrize("cluster", ["fractions"], indirect=True)
def test_each_status_command_reads_the_others_daemon(release, cluster, spilled):
    for side, site in ((release, cluster[NEW]), (TODAY, cluster[OLD])):
        shown = nearload(side, "status", site.admin_url)
        assert all(name in shown for name in NAMES)


@pytest.mark.parametrize("cluster", ["fractions"], indirect=True)
def test_the_load_command_keeps_its_columns_and_keys(release, cluster, tmp_path):
    def results(side):
        options = ("--rate=20", "--seconds=0.1", "--even", "--json", "--records=records.csv")
        summary = json.loads(nearload(side, "load", cluster[NEW].backend.url, *options, cwd=tmp_path))
        return keys(summary), (tmp_path / "records.csv").read_text().splitlines()[0].split(",")

    (old_keys, old_columns), (new_keys, new_columns) = results(release), results(TODAY)
    assert old_keys - new_keys == set()
    assert new_columns[: len(old_columns)] == old_columns


@pytest.mark.skipif(not PROGRAM, reason="needs haproxy")
def test_todays_daemon_takes_over_an_haproxy_that_the_release_set_up(release, configs):
    with two_sites(configs, {NEW: STEERED}) as cluster, ExitStack() as stack:
        site, haproxy = cluster[NEW], HAProxy(cluster[NEW].config_path)
        haproxy.path.write_text(nearload(release, "haproxy-config", "--config", site.config_path))
        stack.callback(haproxy.kill)
        haproxy.start(write=False)
        for each in cluster:
            each.start(wait=False, env=release.env)
        cluster.wait_joined()
        cluster.wait_until(lambda: site.status()["backend_health"] == 1)
        old_metrics = metrics(site)
        assert ("nearload_haproxy_up", "gauge", "socket") in old_metrics

        site.stop()
        site.start(env=TODAY.env)
        cluster.wait_joined()
        for hot, cold in (NAMES[::-1], NAMES):
            assert spill(cluster, hot, cold).failures == {}
        assert old_metrics - metrics(site) == set()
        assert "outdated" not in site.log() + str(site.status()["warnings"])

        # The warning does come when it is due.
        site.configure({"timeouts": {"idle_s": 77}})
        site.reload()
        cluster.wait_until(lambda: "outdated" in str(site.status()["warnings"]), what="the warning")
