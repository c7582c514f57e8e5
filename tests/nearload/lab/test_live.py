"""The live latency benchmark's testbed, with real proxies. These tests check what is played, and never how fast."""

import json
from contextlib import ExitStack

import pytest

from nearload.lab.bench import programs
from nearload.lab.bench.latency.live import CONTENDERS, _settings_changes, rounds, run_live
from nearload.lab.bench.latency.load_aware import Tuning
from nearload.lab.bench.latency.proxies import LOAD_AWARE, PROXIES
from nearload.lab.bench.latency.scenes import Topology, make_scene
from nearload.lab.bench.latency.testbed import LiveTestbed
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from nearload.lab.traffic.load import Arrival, Load

TOPOLOGY = Topology(["a", "b"], [2, 4], [[0, 4], [4, 0]])
needs_proxies = pytest.mark.skipif(
    not all(programs.find(proxy) for proxy, _ in PROXIES.values()), reason="needs HAProxy, nginx and Envoy"
)


def scene(name, measured_ms=800, **kinds):
    return make_scene(name, TOPOLOGY, 20, "constant", 0, measured_ms, **kinds)


def start_testbed(stack, played, names):
    return LiveTestbed(played, played.requests(1), names, stack)


def test_rounds_keep_the_clusters_apart_and_leave_nobody_out():
    for at_once, count in ((1, 9), (4, 5), (5, 4), (7, 3), (18, 1)):
        groups = rounds(CONTENDERS, at_once)
        assert len(groups) == count
        assert sorted(name for group in groups for name in group) == sorted({*CONTENDERS} - {"direct"})
        assert count == 1 or not any(len({"fractions", "steered", "adaptive"} & {*group}) > 1 for group in groups)


def test_a_backend_is_broken_and_repaired_at_the_times_of_the_phases():
    changes = _settings_changes(scene("broken-site"), [1000, 1001], shift_ms=20)
    assert [(change.at_s, change.url, json.loads(change.body)["fail_status"]) for change in changes] == [
        (0.22, "http://127.0.0.1:1001/_lab/settings", 429),
        (0.5, "http://127.0.0.1:1001/_lab/settings", 0),
    ]


@pytest.mark.system
@needs_proxies
def test_errors_are_played_alike_for_every_round():
    played = scene("bad-path", backend="cores", pattern="groups")
    failing = sum(request.fails for request in played.requests(1))
    results = run_live(played, 1, ["direct", "haproxy first", "nginx least_conn"], 1).results
    assert [result.errors for result in results] == [failing] * 3
    assert failing > 0


@pytest.mark.system
@needs_proxies
def test_a_site_breaks_for_its_phase_only():
    # The site is broken for about two seconds, so that a stall of the load generator cannot skip the whole phase.
    played = scene("broken-site", measured_ms=6000)
    direct, retrying = run_live(played, 1, ["direct", "nginx least_conn"], 1).results
    assert 0 < direct.errors < sum(request.origin == 1 for request in played.requests(1))
    assert retrying.errors == 0


@pytest.mark.system
@needs_proxies
def test_every_proxy_leaves_a_broken_site_and_comes_back():
    with ExitStack() as stack:
        testbed = start_testbed(stack, scene("broken-site"), list(PROXIES))

        def served_by(name):
            responses = [fetch(f"{testbed.urls[name][1]}/?work_ms=0") for _ in range(10)]
            return {(response.status, int(response.headers.get("X-Site", 0))) for response in responses}

        def set_status(status):
            for _, port in testbed.backends.values():
                fetch(f"http://127.0.0.1:{port}/_lab/settings", "POST", b'{"fail_status": %d}' % status)

        set_status(429)
        for name, (healthy, _) in testbed.backends.items():
            wait_until(lambda name=name, healthy=healthy: served_by(name) == {(200, healthy)}, what=f"{name} to leave")
        set_status(0)
        for name, (_, repaired) in testbed.backends.items():
            wait_until(
                lambda name=name, repaired=repaired: (200, repaired) in served_by(name), what=f"{name} to return"
            )


@pytest.mark.system
@needs_proxies
def test_envoy_stays_local_until_the_load_reports_say_that_the_local_site_is_busy(monkeypatch):
    monkeypatch.setattr("nearload.lab.bench.latency.proxies.best_tuning", lambda *_: Tuning(threshold=0.2, probes=0))
    with ExitStack() as stack:
        testbed = start_testbed(stack, scene("calm"), [LOAD_AWARE])
        urls, ports = testbed.urls[LOAD_AWARE], testbed.backends[LOAD_AWARE]

        def site(origin):
            return int(fetch(f"{urls[origin]}/?work_ms=0").headers["X-Site"])

        wait_until(lambda: [{site(origin) for _ in range(20)} for origin in (0, 1)] == [{ports[0]}, {ports[1]}])
        # One worker stays free for the requests that bring the reports.
        with Load([Arrival(0, f"http://127.0.0.1:{ports[0]}/", work_ms=100_000)], timeout_s=100) as load:
            wait_until(lambda: site(0) == ports[1], what="a spill")
            stack.close()
            load.wait()


def test_the_sites_of_one_contender_wait_for_one_database():
    with ExitStack() as stack:
        one, other = start_testbed(stack, scene("calm", backend="database"), ["direct"]).urls["direct"]
        with Load([Arrival(0, url, work_ms=100_000) for url in (one, other) * 2], timeout_s=100):
            wait_until(lambda: fetch(f"{one}/_lab/stats").json()["queued"] == 1)
            assert fetch(f"{other}/_lab/stats").json()["busy"] == 3
            stack.close()


def test_nearload_alone_is_no_comparison(run_cli):
    status, _, errors = run_cli("bench", "latency", "--contender=fractions")
    assert (status, errors.count("\n")) == (1, 1)
    assert "such as direct" in errors
