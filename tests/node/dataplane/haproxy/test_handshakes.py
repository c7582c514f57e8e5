"""TLS handshakes with a peer are paced, so that they cannot pile up."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

from nearload.lab.rig.processes import wait_until
from node.dataplane.haproxy.dials import MAX_HANDSHAKES, HandshakeLimiter
from node.dataplane.haproxy.stats import StatsRow


def row(**figures):
    names = ["connect", "ssl_sess", "ssl_reused_sess", "ssl_failed_handshake", "scur", "srv_icur", "slim"]
    return StatsRow(
        {name: index for index, name in enumerate(names)}, ",".join(str(figures.get(name, "")) for name in names)
    )


def test_a_handshake_may_begin_as_another_ends_and_a_calm_peer_gets_headroom():
    dials = HandshakeLimiter(timeout_s=1e9)
    assert dials.limit(row(connect=32, scur=32, slim=32), 0.0) == 32
    assert dials.limit(row(connect=32, ssl_sess=10, scur=32, slim=32), 0.1) == 42
    assert dials.limit(row(connect=42, ssl_sess=42, scur=42, slim=42), 0.2) == 74
    assert dials.limit(row(connect=50, ssl_sess=50, scur=20, srv_icur=30, slim=74), 3.0) == 132
    assert dials.limit(row(connect=40, scur=40, slim=32), 3.1) == 40, "after a reload"
    assert HandshakeLimiter(2).limit(row(connect=5, scur=5, slim=32), 0.0) == 32, "a burst earns no headroom"


def test_dials_that_never_reach_a_handshake_do_not_close_the_window_for_good():
    dials = HandshakeLimiter(timeout_s=2)
    assert [dials.limit(row(connect=32, scur=32, slim=32), now) for now in (0, 10)] == [32, 64]


def test_a_burst_at_a_peer_that_is_slow_to_shake_hands_overflows_home(rig):
    a, b = rig.site("a", {"timeouts": {"connect_s": 86_400}}, tls=True, plane=True), rig.site("b", tls=True)
    a.steer({a: 1e-9, b: 1})
    wait_until(lambda: a.haproxy.peers()["b"]["status"] == "UP")
    a.await_polls()
    worker = int(b.haproxy.pid())
    os.kill(worker, signal.SIGSTOP)
    with ThreadPoolExecutor(80) as pool:
        answers = [pool.submit(a.shares, 1, method="POST") for _ in range(80)]
        try:
            wait_until(lambda: a.backend.received["POST"] == 80 - MAX_HANDSHAKES, 8)
        finally:
            os.kill(worker, signal.SIGCONT)
        assert sum(answer.result()["b"] for answer in answers) == MAX_HANDSHAKES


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
