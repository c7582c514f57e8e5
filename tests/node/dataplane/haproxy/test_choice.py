"""How a real HAProxy chooses a site by cost curves, and how outlier detection ejects backends and sites."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from coordinator.model.server import Model
from coordinator.routing.cost_curves import CostCurveRouter
from coordinator.routing.forced_picks import MAX_UNUSED
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from tests.node.tls.issuers import Company

POOL = Model(100.0, 2)


@contextmanager
def holding(site, sites):
    """Gives a function that sends one more request which does not end, and says where it went."""

    def hold():
        before = Counter({each.name: each.backend.received["GET"] for each in sites})
        responses.append(pool.submit(fetch, site.url + "/hold", timeout=60))
        return wait_until(
            lambda: next((s.name for s in sites if s.backend.received["GET"] > before[s.name]), None), interval=0.002
        )

    responses = []
    with ThreadPoolExecutor(64) as pool:
        try:
            yield hold
        finally:
            for each in sites:
                each.backend.release.set()
    assert {response.result().status for response in responses} == {200}


@pytest.mark.parametrize("mode", ["adaptive", "relieved", "exact"])
def test_without_a_daemon_the_last_caps_spread_a_burst_as_the_model_does_and_queue_nothing(rig, mode):
    routing = {"routing": "adaptive"} if mode == "adaptive" else {"relief": mode == "relieved"}
    sites = a, b, c = rig.site("a", routing, plane=True), rig.site("b"), rig.site("c")
    a.steer({a: 1, b: 0, c: 0}, limit=None, model=POOL, step_ms=17)
    a.stop_plane()
    rules, expected = CostCurveRouter(mode, a.plan, random.Random(0)).rules(0.0), Counter()
    with holding(a, sites) as hold:
        chosen = [hold() for _ in range(30)]
    for site in chosen:
        # HAProxy's figures are rounded, which decides a near tie.
        best = rules.choose("a", "a", expected)
        chosen_ms, best_ms = (
            rules.cost_curves[s].at(expected[s]) - (rules.margin_ms if s == "a" else 0) for s in (site, best)
        )
        assert site == best or abs(chosen_ms - best_ms) < 5
        expected[site] += 1
    assert chosen[0] == "a"
    assert expected == {"a": 30} if mode == "exact" else 7 <= min(expected.values()) <= max(expected.values()) <= 14


def test_relief_takes_requests_from_a_planned_peer_that_is_full(rig):
    sites = a, b = rig.site("a", {"relief": True}, plane=True), rig.site("b")
    a.steer({a: 0, b: 1}, limit=None, model=POOL)
    assert a.shares(10) == {"b": 10}
    with holding(a, sites) as hold:
        chosen = [hold() for _ in range(16)]
    assert chosen[0] == "b"
    assert chosen.count("a") >= 2


def traffic(site, until, headers=lambda: None):
    """Sends five requests for each poll until a condition holds, and returns how many it sent."""
    for sent in range(0, 3000, 5):
        if until():
            return sent
        for _ in range(5):
            fetch(site.url, headers=headers())
        site.await_polls(1)
    raise AssertionError("it never happened")


@pytest.mark.parametrize("status", [500, 404])
def test_a_backend_that_fails_fast_loses_its_share_and_gets_it_back(rig, status):
    good, bad = rig.backend("good"), rig.backend("bad")
    a = rig.site("a", {"backend": {"urls": [good.url, bad.url], "health": {"ramp_s": 0}}}, plane=True)
    a.steer({a: 1}, limit=None)
    bad.status = status
    assert traffic(a, a.plane.warnings) <= 150
    assert a.plane.warnings() == [f"backend {bad.url} is out: it fails requests that others serve"]
    assert a.shares(60)[status] <= 3
    assert a.plane.read().health == 0.5
    bad.status = 200
    if status == 500:
        traffic(a, lambda: not a.plane.warnings())
    else:
        a.stop_plane()  # no daemon would be left to readmit the backend
    wait_until(lambda: a.shares(4) == {"good": 2, "bad": 2})


@pytest.mark.parametrize(("failing", "status"), [("b", 429), ("b", 503), ("a", 500)])
def test_a_site_that_fails_fast_is_ejected_and_readmitted(rig, failing, status):
    a, b = rig.site("a", plane=True), rig.site("b")
    a.steer({a: 0.5, b: 0.5} if failing == "b" else {a: 1, b: 0}, limit=None)
    backend = {"a": a, "b": b}[failing].backend
    backend.status = status
    assert traffic(a, lambda: a.plane.read().ejected) <= 150
    assert a.plane.read().ejected == {failing}
    a.await_polls()
    a.shares(MAX_UNUSED)  # uses up the forced picks from before the ejection
    before = backend.received["GET"]
    a.shares(60)
    assert backend.received["GET"] - before <= 3
    backend.status = 200
    traffic(a, lambda: not a.plane.read().ejected)


def test_what_fails_everywhere_ejects_nobody(rig):
    urls = [rig.backend(name).url for name in ("one", "other")]
    a, b = rig.site("a", {"backend": {"urls": urls}}, plane=True), rig.site("b")
    a.steer({a: 0.7, b: 0.3}, limit=None)
    statuses = iter(([503] * 12 + [200] * 5 + [429, 200] * 8) * 100)

    def done():
        counters = a.plane.read()
        assert (counters.ejected, counters.failing, counters.health) == (set(), set(), 1)
        return counters.arrivals >= 250

    traffic(a, done, lambda: {"X-Status": str(next(statuses))})


def test_relays_that_fail_give_a_warning_whatever_the_cause(rig):
    a = rig.site("a", tls=True, plane=True)
    dead, untrusting = rig.site("dead", start=False), rig.site("untrusting", {"trust": {"banned": ["a"]}}, tls=True)
    # Its checks pass: under TLS 1.3 a client is refused only after its handshake has ended.
    picky = rig.site("picky", tls=True, start=False)
    picky.haproxy.write()
    other_ca = Company().root.site("picky", rig.folder / "other", [Company().root]).ca
    picky.haproxy.edit(str(picky.config.tls.ca), str(other_ca))
    picky.haproxy.start(write=False)
    for peer, cause in ((dead, "Connection refused"), (untrusting, "does not serve"), (picky, "")):
        a.steer({peer: 1})
        wait_until(
            lambda peer=peer, cause=cause: (
                a.shares(1)
                and any(f"relaying to {peer.name!r} fails" in each and cause in each for each in a.plane.warnings())
            )
        )
        assert not peer.backend.received
