"""TLS handshakes with a peer are paced, so that they cannot pile up."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

from nearload.lab.processes import wait_until
from node.haproxy import dials


def test_the_limit_grows_quickly_as_far_as_planned_and_slowly_beyond():
    limits = [dials.FIRST_DIALS]
    for _ in range(40):
        limits.append(dials.next_limit(limits[-1], limits[-1], planned=432, elapsed_s=0.1))
    assert limits[20] == 432
    assert 432 + 50 <= limits[40] <= 432 + 60


def test_the_limit_stays_in_proportion_to_the_open_connections():
    limit = 0
    for _ in range(100):
        limit = dials.next_limit(limit, 100, planned=10_000, elapsed_s=60)
    assert limit == 232
    assert dials.next_limit(limit, 0, planned=10_000, elapsed_s=0.1) == dials.FIRST_DIALS


def test_a_burst_at_a_peer_that_is_slow_to_shake_hands_overflows_home(rig, monkeypatch):
    monkeypatch.setattr(dials, "FURTHER_DIALS_PER_S", 0)
    a, b = rig.site("a", {"timeouts": {"connect_s": 60}}, tls=True, plane=True), rig.site("b", tls=True)
    a.steer({a: 1e-9, b: 1})
    worker = int(b.haproxy.pid())
    os.kill(worker, signal.SIGSTOP)
    with ThreadPoolExecutor(80) as pool:
        answers = [pool.submit(a.shares, 1, method="POST") for _ in range(80)]
        try:
            wait_until(lambda: a.backend.received["POST"] == 80 - dials.FIRST_DIALS, 8)
        finally:
            os.kill(worker, signal.SIGCONT)
        assert sum(answer.result()["b"] for answer in answers) == dials.FIRST_DIALS


def test_a_standby_has_room_for_all_demand_and_an_orderly_stop_lifts_the_limit(rig):
    a, b = rig.site("a", tls=True, plane=True), rig.site("b", tls=True)
    a.steer({a: 1, b: 0}, demand=100)  # at 1 ms of travel and 1 ms of service, 200 requests at once
    assert int(a.haproxy.peers()["b"]["slim"]) >= 400
    a.steer({b: 1}, demand=100)
    assert int(a.haproxy.peers()["b"]["slim"]) == dials.FIRST_DIALS
    a.stop_plane()
    assert not a.haproxy.peers()["b"]["slim"]


def test_without_tls_there_is_no_limit(rig):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({b: 1})
    assert not a.haproxy.peers()["b"]["slim"]
