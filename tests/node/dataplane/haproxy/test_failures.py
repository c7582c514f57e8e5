"""What HAProxy does with requests when a peer or a backend fails, with and without a daemon."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import accepts
from nearload.lab.rig.processes import wait_until
from tests.node.dataplane.haproxy.rig import EchoBackend


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_without_a_daemon_a_dead_peer_leaves_the_local_backend(rig, method):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({b: 1})
    a.stop_plane()
    assert a.shares(1) == {"b": 1}
    b.haproxy.kill()
    wait_until(lambda: not accepts(b.config.relay_listen.port) and a.haproxy.peers()["b"]["srv_icur"] == "0")
    assert a.shares(5, method=method) == {"a": 5}


def test_without_a_daemon_a_refused_get_runs_locally_and_a_post_never_runs_twice(rig):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({a: 1e-9, b: 1})
    a.stop_plane()
    b.backend.hang_up = True
    assert a.shares(6) == {"a": 6}
    posts = a.shares(6, method="POST")
    assert posts[502] == b.backend.received["POST"] == 6 - a.backend.received["POST"] >= 5
    assert b.backend.received["GET"] <= 6, "only the entry site retries"


def test_during_paired_probes_a_refused_get_runs_locally_and_a_post_never_runs_twice(rig):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({a: 1e-9, b: 1})
    b.backend.hang_up = True

    def send_and_check(method):
        """Sends one request, and returns whether b's backend got it."""
        before = [site.backend.received[method] for site in (a, b)]
        (outcome,) = a.shares(1, method=method)
        at_a, at_b = (site.backend.received[method] - count for site, count in zip((a, b), before, strict=True))
        if method == "GET":
            assert (outcome, at_a) == ("a", 1)
            assert at_b <= 1, "only the entry site retries"
        else:
            assert (outcome, at_a, at_b) in (("a", 1, 0), (502, 0, 1))
        return at_b

    assert send_and_check("GET")
    # Only paired probes can eject b, so both methods are checked while they go on.
    methods = itertools.cycle(("POST", "GET"))
    wait_until(lambda: send_and_check(next(methods)) and a.plane.read().ejected == {"b"}, interval=0.005)
    a.await_polls()
    # From now on, only forced picks reach b.
    for method in ("GET", "POST"):
        wait_until(functools.partial(send_and_check, method), interval=0.005)


def test_without_a_daemon_a_dead_backend_leaves_a_peer_but_only_for_what_may_move(rig):
    routes = {"routes": [{"prefix": "/own", "local": True}]}
    a, b = rig.site("a", routes, plane=True), rig.site("b", plane=True)
    a.steer({a: 1, b: 0})
    b.steer({a: 1})
    a.stop_plane()
    a.backend.stop()
    assert a.shares(3, method="POST") == {"b": 3}
    refused = fetch(a.url + "/own")
    assert (refused.status, refused.headers["Retry-After"], refused.headers["Nearload-Refused"]) == (503, "1", None)
    assert "destination_unavailable" in refused.headers["Proxy-Status"]
    assert b.shares(1, method="POST") == {503: 1}, "a relayed request is not relayed again"

    b.backend.stop()
    wait_until(lambda: b.plane.read().health == 0)
    assert a.shares(2) == b.shares(2) == {503: 2}
    a.backend = EchoBackend("a", a.backend.server_port)
    wait_until(lambda: a.shares(1) == {"a": 1})


def test_requests_that_wait_for_a_backend_that_dies_run_at_a_peer(rig):
    a, b = rig.site("a", {"timeouts": {"queue_s": 60}}, plane=True), rig.site("b")
    a.steer({a: 1, b: 0}, limit=1)
    with ThreadPoolExecutor(9) as pool:
        pool.submit(fetch, f"{a.url}/hold", timeout=60)
        wait_until(lambda: a.plane.read().in_service == 1)
        waiting = [pool.submit(a.shares, 1, method="POST") for _ in range(8)]
        wait_until(lambda: a.plane.read().queued == 8)
        a.backend.shutdown()
        a.backend.socket.close()
        assert [response.result() for response in waiting] == [{"b": 1}] * 8
        a.backend.release.set()


def test_connections_to_a_peer_are_kept_and_its_checks_verify_it(rig):
    a, b = rig.site("a", tls=True, plane=True), rig.site("b", tls=True)
    a.steer({b: 1})
    assert a.shares(10) == {"b": 10}
    assert int(a.haproxy.peers()["b"]["reuse"]) >= 8
    wait_until(lambda: a.haproxy.peers()["b"]["check_status"].endswith("L6OK"))


def test_an_impostor_at_a_peers_address_gets_nothing(rig):
    a, b, impostor = rig.site("a", tls=True, plane=True), rig.site("b", tls=True, start=False), rig.site("x", tls=True)
    a.steer({a: 0.5, b: 0.5}, {"b": impostor.config.relay_listen})
    assert a.shares(10, method="POST") == {"a": 10}
    wait_until(lambda: a.plane.read().failing == {"b"})
    assert not impostor.backend.received
