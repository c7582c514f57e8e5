"""Plans become traffic, and go on holding through reloads and restarts of HAProxy and of the daemon."""

import asyncio
import os
import signal
import socket
import ssl

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.estimation.meter import Meter
from coordinator.model.server import Model
from coordinator.routing.plan import Plan, Target
from nearload import certs
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from node.config.fields import HostPort
from node.dataplane.haproxy import layout, peers, plane
from node.dataplane.haproxy.backends import divide
from node.dataplane.haproxy.peers import weights_for
from node.tls.credentials import server_name
from tests.node.dataplane.haproxy.rig import ODD_NAME


@given(st.floats(0, 100), st.lists(st.floats(1e-6, 100), min_size=1, max_size=40))
def test_whole_weights_starve_no_share_of_one_percent(own, others):
    amounts = {"own": own} | {str(number): amount for number, amount in enumerate(others)}
    row = {site: share for site, amount in amounts.items() if (share := amount / sum(amounts.values()))}
    weights = weights_for(Plan("own", row, dict.fromkeys(amounts, Target(1, 1, 0, Model(1, 1), 0, 0))))
    total = sum(weights.peers.values()) + weights.fallback
    actual = {
        site: weights.relayed_share / layout.SHARE_SCALE * weight / total for site, weight in weights.peers.items()
    }
    actual["own"] = 1 - sum(actual.values())
    assert all(0 <= weight <= 256 for weight in weights.peers.values())
    for site, share in row.items():
        assert actual[site] == pytest.approx(share, abs=0.02)
        assert share < 0.01 or actual[site] == pytest.approx(share, rel=0.2)


@given(st.integers(1, 1000), st.integers(1, 20))
def test_the_limit_is_divided_among_backends_without_a_zero(slots, count):
    parts = divide(slots, [str(number) for number in range(count)]).values()
    assert sum(parts) == max(slots, count)
    assert min(parts) >= max(1, max(parts) - 1)


def assert_requests_follow_the_plan(rig, release=None):
    """Three sites with awkward names, over mutual TLS. `release` prints the first one's configuration."""
    a = rig.site(ODD_NAME, {"cluster": "-c %"}, tls=True, plane=True, release=release)
    b, c = (rig.site(name, {"cluster": "-c %"}, tls=True) for name in ("BACKEND", "-Köln; <<"))
    a.steer({a: 0.39, b: 0.6, c: 0.01})
    served = a.shares(600)
    assert served.keys() == {a.name, b.name, c.name}
    assert served[a.name] == pytest.approx(234, abs=15)
    assert served[c.name] == pytest.approx(6, abs=2)
    wait_until(lambda: a.plane.read().sent == served)
    assert a.plane.warnings() == []


def test_requests_follow_the_plan_over_mutual_tls_whatever_the_names(rig):
    assert_requests_follow_the_plan(rig)


def test_a_small_share_survives_a_plan_that_changes_every_five_requests(rig, monkeypatch):
    monkeypatch.setattr(plane, "POLL_INTERVAL_S", 0.01)
    monkeypatch.setattr(plane, "MIN_POLL_INTERVAL_S", 0.005)
    a, b, c = rig.site("a", plane=True), rig.site("b"), rig.site("c")
    small = 0
    for step in range(40):
        share = (0.045, 0.055)[step % 2]
        a.steer({b: 1 - share, c: share})
        small += a.shares(5)["c"]
    assert 8 <= small <= 12


def test_peers_are_added_moved_and_removed_without_a_reload(rig, monkeypatch):
    monkeypatch.setattr(peers, "LINGER_S", 0.1)
    a, b, moved = rig.site("a", plane=True), rig.site("b"), rig.site("b")
    moved.backend.site = "moved"
    pid = a.haproxy.pid()
    for _ in range(2):
        a.steer({b: 1})
        assert a.shares(3) == {"b": 3}
        a.steer({moved: 1})
        assert a.shares(3) == {"moved": 3}
        a.steer({a: 1})
        assert a.shares(3) == {"a": 3}
        wait_until(lambda: not a.haproxy.peers())
    assert a.haproxy.pid() == pid
    wait_until(lambda: a.plane.read().sent == {"a": 6, "b": 12})


def test_a_peers_name_is_resolved_by_the_system(rig):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({b: 1}, {"b": HostPort("localhost", b.config.relay_listen.port)})
    wait_until(lambda: a.shares(1) == {"b": 1})


def test_host_names_are_resolved_and_followed(rig, dns):
    dns["b.test"] = ["127.0.0.1"]
    a, b, c = rig.site("a", plane=True), rig.site("b"), rig.site("c")
    a.steer({b: 0.5, c: 0.5}, {"b": HostPort("b.test", b.config.relay_listen.port), "c": HostPort("c.test", 1)})
    wait_until(lambda: a.plane.read().failing == {"c"} and "b" in a.haproxy.peers())
    a.await_polls()
    assert a.shares(4) == {"b": 4}
    dns["b.test"] = ["127.0.0.2"]
    wait_until(lambda: a.haproxy.peers()["b"]["addr"].startswith("127.0.0.2:"))


def test_a_backend_follows_its_name(rig, dns):
    dns["localhost"] = ["127.0.0.2"]
    a = rig.site("a", start=False)
    a.configure({"backend": {"urls": [f"http://localhost:{a.backend.server_port}"]}})
    a.haproxy.start()
    a.start_plane()
    wait_until(lambda: a.plane.read().health == 0)
    dns["localhost"] = ["127.0.0.1"]
    wait_until(lambda: a.shares(1) == {"a": 1})


def test_it_waits_for_haproxy_and_restores_the_plan_after_a_reload_and_a_restart(rig):
    a, b = rig.site("a", tls=True, start=False, plane=True), rig.site("b", tls=True)
    a.steer({a: 0.5, b: 0.5}, limit=7, wait=False)
    assert a.plane.read().health == 0
    assert "is awaited" in a.plane.warnings()[0]

    def restart():
        a.haproxy.kill()
        wait_until(lambda: a.plane.read().health == 0)
        a.haproxy.start()

    for number, event in enumerate((a.haproxy.start, a.haproxy.reload, restart), 1):
        event()
        wait_until(lambda: a.haproxy.relayed_share() > 0 and a.plane.read().health == 1)
        a.await_polls()
        assert a.haproxy.servers("local")["backend-1"]["slim"] == "7"
        assert a.shares(20).keys() == {"a", "b"}
        wait_until(lambda number=number: a.plane.read().arrivals == a.plane.read().responded == 20 * number)
        assert a.plane.warnings() == []


def test_the_uncounted_requests_around_a_reload_are_no_lull_in_demand(rig):
    a, meter = rig.site("a", plane=True), Meter(4)
    a.await_polls(5)
    meter.update(a.plane.read(), 0, 5000)
    a.shares(50)
    a.await_polls(25)
    last = a.plane.read()
    before = meter.update(last, 0, 5000).demand

    async def first_reading_after_the_reload():
        # This runs on the plane's loop, so it cannot miss the moment however slow the machine is.
        while (reading := a.bare_plane.read()).read_at_ms >= last.read_at_ms:
            await asyncio.sleep(0.005)
        return reading

    watching = rig.submit(first_reading_after_the_reload())
    a.haproxy.reload()
    after = watching.result(60)
    assert meter.update(after, 0, 5000).demand == before > 0


def test_a_new_daemon_counts_from_its_own_start_and_takes_over_the_servers(rig):
    a, b, c = rig.site("a", plane=True), rig.site("b"), rig.site("c")
    a.steer({b: 1}, limit=1)
    a.stop_plane()
    assert a.shares(5) == {"b": 5}
    assert not a.haproxy.servers("local")["backend-1"]["slim"], "a limit that was being learnt is lifted"
    a.start_plane().steer({c: 1})
    assert a.plane.read().arrivals == 0
    assert a.shares(5) == {"c": 5}


def test_another_sites_haproxy_is_left_alone(rig):
    b = rig.site("b")
    a = rig.site("a", {"dataplane": {"socket": str(b.haproxy.socket)}}, start=False, plane=True)
    a.steer({b: 1})
    assert "does not run this site's configuration" in a.plane.warnings()[0]
    assert a.plane.read().health == 0
    assert not b.haproxy.peers()


def test_several_instances_are_summed_and_steered_and_one_may_hang(rig):
    second = {"socket": "2.sock", "listen": rig.ports.address(), "relay_listen": rig.ports.address()}
    a = rig.site("a", {"dataplane": {"socket": None, "instances": [{"socket": "1.sock"}, second]}}, plane=True)
    b = rig.site("b")

    def limits():
        return [int(haproxy.servers("local")["backend-1"]["slim"] or 0) for haproxy in a.haproxies]

    a.steer({b: 1}, limit=8)
    wait_until(lambda: limits() == [4, 4] and all(each.relayed_share() == 1 for each in a.haproxies))
    wait_until(lambda: all(each.ask(f"show acl #{layout.Acl.LOCAL_BUSY}").strip() for each in a.haproxies))
    assert [fetch(url).json()["site"] for url in (a.url, f"http://{second['listen']}")] == ["b", "b"]
    wait_until(lambda: a.plane.read().arrivals == 2)
    a.steer({a: 1}, limit=8)
    a.shares(20)
    wait_until(lambda: limits() == [8, 4])

    os.kill(int(a.haproxies[1].pid()), signal.SIGSTOP)
    a.steer({b: 1}, wait=False)
    wait_until(lambda: a.haproxy.relayed_share() == 1)
    wait_until(
        lambda: [up.value for family in a.plane.collect() for up in family.samples if "haproxy" in up.name] == [1, 0]
    )
    assert a.plane.read().health == 1


def test_a_renewed_certificate_needs_no_reload_and_a_new_ca_asks_for_one(rig):
    a, b = (rig.site(name, tls=True, plane=True) for name in "ab")
    a.steer({b: 1})

    def shown_by_b():
        with socket.create_connection(b.config.relay_listen) as plain:
            secure = a.credentials.client_context.wrap_socket(plain, server_hostname=server_name("b"))
            with secure:
                return ssl.DER_cert_to_PEM_cert(secure.getpeercert(True))

    def take_up(change, reload):
        change()
        for site in (a, b):
            assert rig.call(site.credentials.refresh)
            if reload:
                assert "needs a reload" in wait_until(site.plane.warnings)[0]
                site.haproxy.reload()
                wait_until(lambda site=site: not site.plane.warnings())
        wait_until(lambda: shown_by_b() == b.config.tls.cert.read_text())
        wait_until(a.haproxy.relayed_share)
        a.await_polls()
        assert a.shares(3) == {"b": 3}

    take_up(lambda: certs.rotate_ca(rig.certs), reload=True)
    take_up(lambda: [certs.issue(rig.certs, name) for name in "ab"], reload=False)
    # Only a's renewed certificate passes at b now, and a's HAProxy has not been reloaded since.
    certs.retire_old_cas(rig.certs)
    b.haproxy.reload()
    a.haproxy.ask("disable server peers/b")  # drops the kept-alive connections
    wait_until(lambda: a.haproxy.peers()["b"]["status"].startswith("UP"))
    a.await_polls()
    assert a.shares(3) == {"b": 3}
