"""TLS handshakes with a peer are paced, so that they cannot pile up."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

from nearload.lab.rig.processes import wait_until
from node.dataplane.haproxy.peers import MAX_HANDSHAKES, HandshakeLimiter
from node.dataplane.haproxy.stats import StatsRow


def row(**figures):
    """A line of statistics with these figures."""
    names = ["connect", "ssl_sess", "ssl_reused_sess", "ssl_failed_handshake", "scur", "srv_icur", "slim"]
    return StatsRow(
        {name: index for index, name in enumerate(names)}, ",".join(str(figures.get(name, "")) for name in names)
    )


def test_a_handshake_may_begin_as_another_ends_and_a_calm_peer_gets_headroom():
    limiter = HandshakeLimiter(timeout_s=1e9)
    assert limiter.limit(row(connect=32, scur=32, slim=32), 0.0) == 32
    assert limiter.limit(row(connect=32, ssl_sess=10, scur=32, slim=32), 0.1) == 42
    assert limiter.limit(row(connect=42, ssl_sess=42, scur=42, slim=42), 0.2) == 74
    assert limiter.limit(row(connect=50, ssl_sess=50, scur=20, srv_icur=30, slim=74), 3.0) == 132
    assert limiter.limit(row(connect=40, scur=40, slim=32), 3.1) == 40, "after a reload"
    assert HandshakeLimiter(2).limit(row(connect=5, scur=5, slim=32), 0.0) == 32, "a burst earns no headroom"


def test_connections_that_fail_before_their_handshake_do_not_count_for_ever():
    limiter = HandshakeLimiter(timeout_s=2)
    assert [limiter.limit(row(connect=32, scur=32, slim=32), now) for now in (0, 10)] == [32, 64]


def test_a_burst_at_a_peer_that_is_slow_to_shake_hands_overflows_to_the_local_backend(rig):
    a, b = rig.site("a", {"timeouts": {"connect_s": 86_400}}, tls=True, plane=True), rig.site("b", tls=True)
    a.steer({a: 1e-9, b: 1})
    wait_until(lambda: a.haproxy.peers()["b"]["status"] == "UP")
    a.await_polls()
    worker = int(b.haproxy.pid())
    os.kill(worker, signal.SIGSTOP)
    with ThreadPoolExecutor(80) as pool:
        responses = [pool.submit(a.shares, 1, method="POST") for _ in range(80)]
        try:
            wait_until(lambda: a.backend.received["POST"] == 80 - MAX_HANDSHAKES)
        finally:
            os.kill(worker, signal.SIGCONT)
        assert sum(response.result()["b"] for response in responses) == MAX_HANDSHAKES


def test_a_standby_has_no_limit_and_an_orderly_stop_lifts_it(rig):
    a, b = rig.site("a", tls=True, plane=True), rig.site("b", tls=True)
    a.steer({a: 1, b: 0})
    assert not a.haproxy.peers()["b"]["slim"]
    a.steer({b: 1})
    assert int(a.haproxy.peers()["b"]["slim"]) == MAX_HANDSHAKES
    a.stop_plane()
    assert not a.haproxy.peers()["b"]["slim"]


def test_without_tls_there_is_no_limit(rig):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({b: 1})
    assert not a.haproxy.peers()["b"]["slim"]
