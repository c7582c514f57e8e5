"""What the daemon learns from HAProxy's counters and samples."""

import http.client
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from coordinator.model.server import Model
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from node.dataplane.haproxy import instance, layout
from node.dataplane.haproxy.samples import CLOCKS_AGREE_MS, parse_sample
from tests.node.dataplane.haproxy.rig import SLOW

WEBSOCKET = (
    b"GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


def test_service_time_runs_to_the_end_of_the_body_and_leaves_out_the_queue(rig):
    a = rig.site("a", {"timeouts": {"queue_s": 60}}, plane=True)
    a.steer({a: 1}, limit=1)
    began = time.monotonic()
    with ThreadPoolExecutor(16) as pool:
        pool.submit(a.shares, 1, "/hold")
        wait_until(lambda: a.plane.read().in_service == 1)
        for _ in range(15):
            pool.submit(a.shares, 1, headers={"X-Body-After-Ms": "40"})
        wait_until(lambda: a.plane.read().queued == 15)
        a.backend.release.set()
    wait_until(lambda: a.plane.read().service.sampled == a.plane.read().responded == 16)
    counters, elapsed_ms = a.plane.read(), 1000 * (time.monotonic() - began)
    assert counters.service.completed == 16
    # The requests ran one at a time, so their service times fit into the elapsed time. With the waits they would not.
    assert 0.9 * sum(a.backend.busy_ms) < counters.service.served_ms < elapsed_ms + 16 * CLOCKS_AGREE_MS
    assert counters.latency_ms > 0.9 * sum(40 * position for position in range(1, 16))


def test_service_time_leaves_out_a_kept_alive_clients_pauses(rig):
    a = rig.site("a", plane=True)
    waited_ms = 0
    with closing(http.client.HTTPConnection(*a.config.listen)) as client:
        client.connect()
        for count in (1, 2):
            a.await_polls(8)
            began = time.monotonic()
            client.request("GET", "/")
            client.getresponse().read()
            wait_until(lambda count=count: a.plane.read().service.sampled == count, interval=0.01)
            waited_ms += 1000 * (time.monotonic() - began)
    assert 0 < a.plane.read().service.served_ms < waited_ms + 2 * CLOCKS_AGREE_MS


@pytest.mark.parametrize(
    ("timers", "service_ms"),
    [("0 0 0 1000 1300", 0.3), ("30 52 2 0 50400", 20), ("0 20 0 0 3600000000", 20), ("0 20 0 3600000000 0", 20)],
    ids=["under a millisecond", "queued", "clock stepped on", "clock stepped back"],
)
def test_a_sample_gives_the_time_at_the_backend(timers, service_ms):
    assert parse_sample(f"users local backend-1 200 -- {timers} -").service_ms == pytest.approx(service_ms)


def test_counts_stay_exact_when_only_some_requests_are_timed(rig, monkeypatch):
    monkeypatch.setattr(instance, "SAMPLES_PER_S", 10)
    a = rig.site("a", plane=True)
    sent = 0
    while a.haproxy.share(layout.Acl.SAMPLED_USERS) in (0, 1):
        sent += a.shares(20)["a"]
    sent += a.shares(100)["a"]
    # A response gets its latency with the next sample, so the last request must be one.
    monkeypatch.setattr(instance, "SAMPLES_PER_S", 1_000_000)
    wait_until(lambda: a.haproxy.share(layout.Acl.SAMPLED_USERS) == 1)
    a.await_polls()
    sent += a.shares(1)["a"]
    wait_until(lambda: a.plane.read().service.completed == a.plane.read().responded == a.plane.read().demand == sent)
    metrics = {(one.name, *one.labels.values()): one.value for family in a.plane.collect() for one in family.samples}
    assert metrics["nearload_requests_total", "user", "2xx"] == sent
    assert metrics["nearload_request_duration_seconds_count",] == pytest.approx(sent)


def test_users_and_relayed_requests_share_one_limit_and_one_bounded_queue(rig):
    a = rig.site("a", {"limits": {"queue": 2}, "timeouts": {"queue_s": 60}}, plane=True)
    b = rig.site("b", {"limits": {"retries": 0}}, plane=True)
    a.steer({a: 1}, limit=2)
    b.steer({a: 1})
    with ThreadPoolExecutor(4) as pool:
        held = [pool.submit(fetch, f"{site.url}/hold", timeout=60) for site in (a, a, b, b)]
        wait_until(
            lambda: (a.plane.read().in_service, a.plane.read().queued, a.plane.read().open_requests) == (2, 2, 4)
        )
        wait_until(lambda: (b.plane.read().in_service, b.plane.read().open_requests) == (0, 2))
        for site in (a, b):
            assert "connection_limit_reached" in fetch(site.url).headers["Proxy-Status"]
        a.backend.release.set()
        assert [response.result().status for response in held] == [200] * 4
    wait_until(
        lambda: (a.plane.read().service.completed, a.plane.read().arrivals, a.plane.read().open_requests) == (4, 3, 0)
    )


def test_an_idle_websocket_holds_no_slot_here_or_across_a_relay(rig):
    a, b = rig.site("a", plane=True), rig.site("b", plane=True)
    a.steer({a: 1}, limit=1)
    b.steer({a: 1})
    with socket.create_connection(a.config.listen) as own, socket.create_connection(b.config.listen) as relayed:
        for tunnel in (own, relayed):
            tunnel.sendall(WEBSOCKET)
            assert tunnel.recv(1000).startswith(b"HTTP/1.1 101")
        assert a.shares(2) == {"a": 2}
        wait_until(lambda: (a.plane.read().open_requests, a.plane.read().in_service) == (2, 0))
    wait_until(lambda: (a.plane.read().open_requests, a.plane.read().service.completed) == (0, 2))


def test_health_is_the_share_of_backends_that_pass_their_check_and_they_get_the_whole_limit(rig):
    other = rig.site("other", start=False).backend
    a = rig.site("a", start=False)
    urls = [*a.config.backend.urls, f"http://127.0.0.1:{other.server_port}"]
    a.configure({"backend": {"urls": urls, "health": {"path": "/up?#'$x", "ramp_s": 0.3}}})
    a.haproxy.start()
    a.start_plane().steer({a: 1}, limit=5)
    assert [a.haproxy.servers("local")[f"backend-{number}"]["slim"] for number in (1, 2)] == ["3", "2"]
    other.status = 500
    wait_until(lambda: a.plane.read().health == 0.5)
    wait_until(lambda: a.haproxy.servers("local")["backend-1"]["slim"] == "5")
    assert a.shares(4) == {"a": 4}
    other.status = 200
    wait_until(lambda: a.plane.read().health == 1)


def test_without_a_limit_every_request_reaches_the_backend(rig):
    a = rig.site("a", plane=True)
    a.steer({a: 1}, limit=2)
    a.steer({a: 1}, limit=None)
    with ThreadPoolExecutor(40) as pool:
        responses = [pool.submit(fetch, a.url + "/hold", timeout=60) for _ in range(40)]
        try:
            wait_until(lambda: a.backend.received["GET"] == 40)
        finally:
            a.backend.release.set()
    assert {response.result().status for response in responses} == {200}


def test_a_route_that_waits_holds_no_slot_and_is_no_load_and_a_quick_failure_is_no_service(rig):
    a = rig.site("a", {"backend": {"concurrency": 1}, "routes": [{"prefix": "/hold", "waits": True}]}, plane=True)
    b = rig.site("b", plane=True)
    b.steer({a: 1}, limit=None)
    a.steer({a: 1}, limit=1, model=SLOW)
    with ThreadPoolExecutor(6) as pool:
        polls = [pool.submit(fetch, site.url + "/hold", timeout=60) for site in (a, b) for _ in range(3)]
        try:
            wait_until(lambda: a.backend.received["GET"] == 6)
            assert a.shares(4) == {"a": 4}
        finally:
            a.backend.release.set()
    assert {poll.result().status for poll in polls} == {200}
    a.backend.status = 429
    assert a.shares(2) == {429: 2}
    wait_until(lambda: a.plane.read().rejected >= 2)
    a.await_polls()
    counters = a.plane.read()
    assert (counters.arrivals, counters.demand, counters.rejected, counters.service.completed) == (9, 6, 2, 4)


def test_a_404_that_takes_as_long_as_any_request_is_load(rig):
    a = rig.site("a", plane=True)
    a.steer({a: 1}, model=Model(40.0, 4))
    assert a.shares(3, headers={"X-Status": "404", "X-Body-After-Ms": "40"}) == {404: 3}
    wait_until(lambda: a.plane.read().service.completed == a.plane.read().demand == 3)
    assert a.plane.read().rejected == 0


def test_a_slow_body_from_a_peer_is_travel_and_its_bytes_are_counted(rig):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({b: 1})
    assert a.shares(2, headers={"X-Body-After-Ms": "200"}) == {"b": 2}
    wait_until(lambda: a.plane.read().responded == 2)
    assert not a.plane.read().excess_travel_ms, "a small body says nothing about the link"
    assert a.shares(2, headers={"X-Body-After-Ms": "600", "X-Padding-Bytes": "50000"}) == {"b": 2}
    wait_until(lambda: a.plane.read().excess_travel_ms.get("b", 0) > 80)

    def relayed_bytes(direction):
        samples = (one for family in a.plane.collect() for one in family.samples if "relayed_bytes" in one.name)
        return next(one.value for one in samples if one.labels == {"to": "b", "direction": direction})

    wait_until(lambda: 100_000 < relayed_bytes("received") < 110_000)
    assert 0 < relayed_bytes("sent") < 5000


def test_the_time_that_a_peer_says_it_spent_is_no_travel():
    line = "users peers b 200 -- 0 300 0 1000 301000 - - 0 0 0 - - 5 5 - - 1 1 - 20 9 250000"
    assert parse_sample(line).as_try("b").away_ms == pytest.approx(30)


def test_a_client_that_gives_up_before_the_response_counts_against_the_target():
    assert parse_sample("users peers b -1 CH 0 5000 0 1000 5001000 -").failed
    assert parse_sample("users peers b 200 CD 0 5000 0 1000 5001000 -").failed is None
