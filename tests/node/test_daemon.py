"""Real daemons: the admin API and its commands, reloads, the peer API's checks, and faults at the start."""

import dataclasses
import json
import re
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from importlib import resources

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import NEARLOAD
from node.config import load_config
from node.peer import codec
from node.tls.credentials import Credentials
from tests.cluster.sites import site
from tests.node.admin.commands import nearload

TOKEN = "sixteen letters or more"


def run_daemon(config_path):
    """Runs a daemon that is expected to exit by itself."""
    return subprocess.run([*NEARLOAD, "run", "--config", config_path], capture_output=True, text=True, timeout=100)


@pytest.fixture(scope="module")
def cluster():
    """Sites a and b run. Of "spare" there is only a config and a certificate."""
    specs = [site("a", admin_token=TOKEN), site("b"), SiteSpec("spare", urls=["http://127.0.0.1:1"], start=False)]
    with Cluster(specs, tls=True) as cluster:
        yield cluster


def post_as(cluster, holder, body, headers=None):
    """POSTs to the peer API of site a, with the certificate of `holder`."""
    config = load_config(cluster[holder].config_path)
    context = Credentials(config.tls, holder).seed_context
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    request = urllib.request.Request(f"https://{cluster['a'].config['peer_listen']}{codec.PATH}", body, headers or {})
    try:
        with opener.open(request, timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


def empty_envelope(sender):
    return codec.encode(codec.Envelope("nearload", sender, 1, "a", ()))


def test_the_status_has_its_documented_keys_and_the_health_checks_pass(cluster):
    def members():
        measured = [each for each in cluster["a"].members().values() if each["rtt_ms"] is not None]
        return [(each["name"], each["state"]) for each in measured if each["rtt_ms"] < 100]

    status = cluster["a"].status()
    assert (status["name"], status["fractions"], status["gap"], status["in_flight"]) == ("a", {"a": 1}, 0, 0)
    cluster.wait_until(lambda: members() == [("a", "alive"), ("b", "alive")])
    assert [fetch(cluster["a"].admin_url + path).status for path in ("/healthz", "/readyz")] == [200] * 2


def test_the_page_and_its_files_are_served_and_nothing_else(cluster):
    url, page = cluster["a"].admin_url, resources.files("node.admin") / "page"
    assert fetch(f"{url}/").body == (page / "index.html").read_bytes()
    for file in page.iterdir():
        assert fetch(f"{url}/page/{file.name}").body == file.read_bytes()
    assert fetch(f"{url}/page/..%2fadmin.py").status == 404


def test_the_history_grows_and_the_metrics_describe_the_site(cluster):
    url = cluster["a"].admin_url
    points = cluster.wait_until(lambda: (found := fetch(f"{url}/history").json())[1:] and found)
    assert points[0].keys() == {"age_s", "gap", "latency_ms", "cluster_latency_ms"}
    assert points[0]["age_s"] > points[1]["age_s"] > 0
    lines = fetch(f"{url}/metrics").body.decode().splitlines()
    assert {"nearload_concurrency 4.0", 'nearload_by_service_concurrency{service="default"} 4.0'} <= set(lines)


def test_the_status_and_probe_commands_find_the_daemon_and_its_peer_by_the_config(cluster):
    config = "--config", cluster["a"].config_path
    cluster.wait_until(lambda: re.search(r"^b +alive +\d", nearload("status", *config).stdout, re.MULTILINE))
    done = nearload("probe", *config, "--samples=2", "--interval-ms=5", "--steps=0,100", "--json")
    assert [step["peers"].keys() for step in json.loads(done.stdout)["steps"]] == [{"b"}] * 2


@pytest.mark.parametrize("key", ["listen", "peer_listen", "relay_listen", "admin_listen"])
def test_a_taken_port_is_one_line_that_names_the_setting(cluster, key):
    spare, taken = cluster["spare"], cluster["a"].config[key]
    own = spare.config[key]
    spare.configure({key: taken})
    result = run_daemon(spare.config_path)
    spare.configure({key: own})
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert all(part in line for part in (key, taken, "in use"))


def test_check_accepts_a_good_config_and_names_the_fault_in_a_bad_one(cluster, tmp_path):
    shown = nearload("check", "--config", cluster["a"].config_path, "--json")
    assert json.loads(shown.stdout)["routing"] == "fractions"
    assert TOKEN not in shown.stdout
    bad = tmp_path / "bad.toml"
    bad.write_text("nmae = 'a'\n")
    for result in (nearload("check", "--config", bad), run_daemon(bad)):
        assert result.returncode == 1
        assert result.stderr.startswith(f"nearload: {bad}: unknown key nmae (did you mean name?)")
        assert result.stderr.count("\n") == 1


def test_changing_state_needs_the_token(cluster):
    url = f"{cluster['a'].admin_url}/drain"
    assert fetch(url, "POST").status == fetch(url, "POST", headers={"Authorization": "Bearer é"}).status == 401
    assert fetch(f"{cluster['b'].admin_url}/drain", "POST", headers={"Authorization": "Bearer "}).status == 403
    assert not any(cluster[name].status()["draining"] for name in "ab")


def test_a_drained_site_serves_its_users_from_a_peer_until_it_is_put_back(cluster):
    a = cluster["a"]
    # While a late probe has the link to b down, the command adds that no peer can take the requests.
    cluster.wait_until(lambda: nearload("drain", "--config", a.config_path).stdout == "'a' is drained\n")
    assert fetch(f"{a.admin_url}/readyz").status == 503
    cluster.wait_until(lambda: fetch(a.url).headers["X-Site"] == "b")
    cluster.wait_until(lambda: "draining" in cluster["b"].members()["a"]["reason"])
    assert nearload("drain", "--config", a.config_path, "--undo").returncode == 0
    cluster.wait_until(lambda: fetch(a.url).headers["X-Site"] == "a")


@pytest.mark.parametrize(("change", "cause"), [({"routing": "best"}, "routing"), ({"cluster": "x"}, "takes a restart")])
def test_a_reload_keeps_the_old_config_if_the_new_one_is_refused(cluster, change, cause):
    b = cluster["b"]
    b.configure(change | {"strategy": "selfish"})
    b.reload()
    cluster.wait_until(lambda: any(cause in warning for warning in b.status()["warnings"]))
    assert (b.status()["strategy"], fetch(b.url).status) == ("cooperative", 200)
    b.configure(dict.fromkeys(change))
    b.reload()
    cluster.wait_until(lambda: b.status()["strategy"] == "selfish")
    b.configure({"strategy": None})
    b.reload()
    cluster.wait_until(lambda: b.status()["strategy"] == "cooperative")


def test_a_member_cannot_speak_under_anothers_name(cluster):
    assert post_as(cluster, "spare", empty_envelope("spare"))[0] == 204
    assert post_as(cluster, "spare", empty_envelope("b")) == (400, b"the sender calls itself 'b', but is 'spare'")


def test_a_banned_member_is_refused_without_a_restart(cluster):
    a = cluster["a"]
    a.configure({"trust": {"banned": ["spare"]}})
    a.reload()
    cluster.wait_until(lambda: post_as(cluster, "spare", empty_envelope("spare")) == (400, b"'spare' is banned"))
    a.configure({"trust": None})
    a.reload()
    cluster.wait_until(lambda: post_as(cluster, "spare", empty_envelope("spare"))[0] == 204)


def test_a_message_of_100_mb_is_refused_before_it_is_read(cluster):
    assert post_as(cluster, "spare", b"", {"Content-Length": "100000000"})[0] == 413
    assert cluster["a"].members().keys() == {"a", "b"}


def ipv6_loopback():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.skipif(not ipv6_loopback(), reason="needs IPv6 on loopback")
def test_host_names_ipv6_and_mapped_ports_work():
    with Cluster([dataclasses.replace(site(name), start=False) for name in "ab"]) as cluster:
        a, b = cluster["a"], cluster["b"]
        ports = {kind: a.config[f"{kind}_listen"].split(":")[1] for kind in ("peer", "relay")}
        a.configure({f"{kind}_listen": f"[::1]:{port}" for kind, port in ports.items()} | {"join": []})
        mapped = {kind: cluster.ports.take() for kind in ("peer", "relay")}
        links = [f"127.0.0.1:{port},{b.config[f'{kind}_listen']},0" for kind, port in mapped.items()]
        cluster.spawn([sys.executable, "-m", "nearload.lab.rig.delay", *links], "mapping.log")
        b.configure({f"{kind}_advertise": f"localhost:{port}" for kind, port in mapped.items()})
        b.configure({"join": [a.config["peer_listen"]]})
        for one in (a, b):
            one.start()
        cluster.wait_joined()
        for failed, other in ((a, b), (b, a)):
            other.backend.start()
            cluster.wait_until(lambda one=other: fetch(one.url).headers["X-Site"] == one.name)
            failed.backend.kill()
            cluster.wait_until(lambda one=failed, two=other: fetch(one.url).headers["X-Site"] == two.name)


def test_the_daemon_loads_no_solver():
    code = "import sys, nearload.cli.run, node.dataplane.builtin\n"
    code += "print({'scipy', 'clarabel', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
