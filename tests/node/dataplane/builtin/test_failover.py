"""Backends and peers that fail: health, retries, and what is never sent twice."""

import asyncio
from collections import Counter
from types import SimpleNamespace

import pytest

from coordinator.balancer.retries import MAX_SAVED_RETRIES
from node.config.fields import HostPort
from node.dataplane.builtin.upstream.dialer import Dialer
from node.dataplane.builtin.upstream.peers import PROBE_EVERY_S
from node.dataplane.resolver import RESOLVE_EVERY_S
from tests.node.dataplane.builtin.rig import Held, ask, echo, hang_up, reply, responding, silent, until

pytestmark = pytest.mark.usefixtures("virtual_time")

QUICK = {"health": {"interval_s": 0.1, "ramp_s": 1000}}
POST = ask(method="POST", body=b"pay")
unavailable = responding(reply(b"busy", 503))


async def closes_reused(request, wire):
    await (hang_up if wire.messages > 1 else echo)(request, wire)


async def statuses(site, sent, count):
    wire = await site.connect()
    return Counter([(await wire.exchange(sent)).status for _ in range(count)])


@pytest.mark.parametrize(
    ("sent", "status", "runs"),
    [
        (ask(), 200, 2),
        (POST, 502, 1),
        (ask(method="PUT", body=b"p" * 60_000), 200, 2),
        (ask(method="PUT", body=b"p" * 600_000), 502, 1),
    ],
    ids=["get", "post", "put", "put-too-large-to-keep"],
)
async def test_a_backend_that_closes_a_reused_connection(front, sent, status, runs):
    site = await front()
    await asyncio.gather(*(site.exchange(ask()) for _ in range(3)))
    site.backend.handler = closes_reused
    site.backend.seen.clear()
    assert (await site.exchange(sent)).status == status
    assert [seen.body for seen in site.backend.seen] == [sent.partition(b"\r\n\r\n")[2]] * runs
    assert site.server.read().health == 1


async def test_the_backend_with_the_fewest_outstanding_is_chosen(rig):
    stuck, free, also_free = await rig.backend(Held()), await rig.backend(), await rig.backend()
    site = await rig.site("a", stuck, free, also_free)
    while not stuck.seen:
        before = len(free.seen + also_free.seen)
        (await site.connect()).send(ask())
        await until(lambda: stuck.seen or site.read().responded > before)  # noqa: B023
    assert await statuses(site, ask(), 30) == {200: 30}
    assert len(stuck.seen) == 1 and min(len(free.seen), len(also_free.seen)) >= 9


async def test_what_reached_no_backend_goes_to_another_whatever_its_method(rig):
    alive = await rig.backend()
    site = await rig.site("a", rig.dead_url(), rig.dead_url(), rig.dead_url(), alive)
    assert await statuses(site, ask(method="POST", body=b"x" * 300_000), 12) == {200: 12}
    assert [len(seen.body) for seen in alive.seen] == [300_000] * 12
    assert site.read().health == 0.25


async def test_a_backend_that_returns_503_at_once_is_taken_out_and_ramped_back(rig):
    bad, good = await rig.backend(unavailable), await rig.backend()
    site = await rig.site("a", bad, good, backend=QUICK)
    while site.read().health == 1:
        assert (await site.exchange(ask())).status == 200
        await rig.run_checks(after_s=0.1)
    bad.seen.clear()
    assert await statuses(site, POST, 50) == {200: 50}
    assert bad.seen == [] and site.metric("nearload_backend_up", backend=bad.url) == 0
    assert site.warnings() == [f"backend {bad.url} is out: it returns 503"]
    assert site.read().service.completed == len(good.seen)

    bad.handler = echo
    await rig.run_checks(after_s=0.1)
    assert site.read().health == pytest.approx(0.55)
    site.change(backend={"health": {"ramp_s": 0.5}})
    await rig.pass_time(0.5)
    assert site.read().health == 1
    await rig.pass_time(61)  # outlier detection forgets the failures, and stops its paired probes
    await statuses(site, POST, 20)
    assert len(bad.seen) == 10


async def test_a_recovering_backend_gets_a_small_share(rig):
    back, good = await rig.backend(), await rig.backend()
    await back.stop()
    site = await rig.site("a", back, good, backend=QUICK)
    await statuses(site, ask(), 8)
    await back.start()
    await rig.run_checks(after_s=0.1)
    assert site.read().health > 0.5
    await statuses(site, ask(), 500)
    assert 0 < len(back.seen) < 100


@pytest.mark.parametrize("status", [404, 429, 500])
async def test_errors_that_may_be_the_requests_own_eject_nobody(rig, status):
    site = await rig.site("a", *[await rig.backend(responding(reply(status=status))) for _ in range(2)])
    assert await statuses(site, ask(), 20) == {status: 20}
    assert (site.read().health, site.metric("nearload_retries_total")) == (1, 0)


async def test_a_path_that_returns_503_cannot_take_a_lone_site_down(rig):
    site = await rig.front(unavailable, relayed=False)
    assert {(await site.exchange(ask())).body for _ in range(5)} == {b"busy"}
    await rig.run_checks(after_s=0)
    assert site.read().health == 0
    assert ((await site.exchange(ask())).body, len(site.backend.seen)) == (b"busy", 6)
    site.backend.handler = echo
    assert (await site.exchange(ask())).status == 200
    assert site.read().health > 0


async def test_active_checks_decide_without_any_request(rig):
    backend = await rig.backend(responding(reply(status=404)))
    site = await rig.site("a", backend, backend={"health": {"path": "/up?full", "interval_s": 0.05, "failures": 2}})
    for _ in range(2):
        await rig.run_checks(after_s=0.05)
    assert site.read().health == 0
    assert ((await site.exchange(ask())).status, backend.seen) == (503, [])
    backend.handler = echo
    await rig.run_checks(after_s=0.05)
    assert site.read().health > 0
    assert {(check.head.method, check.head.target) for check in backend.checks} == {(b"GET", b"/up?full")}


async def test_with_every_backend_down_the_response_is_a_503_with_retry_after(rig):
    a, b = await rig.site("a"), await rig.site("b")
    a.plan({"b": 1.0}, b)
    b.plan({"a": 1.0}, a)
    for sent in (ask(), POST) * 4:
        response = await a.exchange(sent)
        assert (response.status, response["retry-after"]) == (503, "1")
        assert response["proxy-status"].startswith('"a"; error=')
    assert a.read().health == b.read().health == 0


async def test_two_sites_that_send_to_each_other_relay_once(rig):
    here, there = await rig.backend(), await rig.backend()
    a, b = await rig.site("a", here), await rig.site("b", there)
    a.plan({"b": 1.0}, b)
    b.plan({"a": 1.0}, a)
    await asyncio.gather(a.exchange(ask()), b.exchange(ask()))
    assert [seen["via"] for seen in here.seen + there.seen] == ["1.1 b, 1.1 a", "1.1 a, 1.1 b"]


async def test_when_the_backend_stops_requests_reach_the_nearest_peer_without_a_new_plan(rig):
    own, near, far = [await rig.backend() for _ in range(3)]
    a = await rig.site("a", own, backend=QUICK)
    a.plan({"a": 1.0}, await rig.site("near", near), await rig.site("far", far))
    await own.stop()
    assert await statuses(a, POST, 10) == {200: 10}
    assert (len(near.seen), len(far.seen), a.read().health) == (10, 0, 0)
    await own.start()
    await rig.run_checks(after_s=0.1)
    assert a.read().health > 0


@pytest.mark.parametrize("failure", [hang_up, unavailable], ids=["hangs-up", "503"])
async def test_a_post_that_a_backend_took_is_not_sent_again_but_a_get_is_by_the_entry_site(rig, failure):
    own, first, second = await rig.backend(), await rig.backend(failure), await rig.backend(failure)
    a, b = await rig.site("a", own), await rig.site("b", first, second)
    a.plan({"b": 1.0}, b)
    assert (await a.exchange(POST)).status in (502, 503)
    assert (len(first.seen + second.seen), own.seen) == (1, [])
    assert (await a.exchange(ask())).status == 200
    assert (len(first.seen + second.seen), len(own.seen)) == (2, 1)
    assert (a.metric("nearload_retries_total"), b.metric("nearload_retries_total")) == (1, 0)


async def test_retries_are_limited_for_each_request_and_by_the_budget(rig):
    backends = [await rig.backend(unavailable) for _ in range(5)]
    site = await rig.site("a", *backends, backend={"health": {"failures": 1000}}, limits={"retry_budget": 0.1})
    assert (await site.exchange(ask())).body == b"busy"
    assert sum(len(backend.seen) for backend in backends) == 3
    await statuses(site, ask(), 499)
    assert MAX_SAVED_RETRIES + 48 <= sum(len(backend.seen) for backend in backends) - 500 <= MAX_SAVED_RETRIES + 50


async def fake_peer(rig, handler):
    """A relay port that behaves as `handler` does."""
    peer = await rig.backend(handler)
    peer.name, peer.config = "b", SimpleNamespace(relay_listen=HostPort(peer.host, peer.port))
    return peer


async def test_a_peer_that_dies_loses_no_get_and_repeats_no_post(rig):
    own, peer = await rig.backend(), await fake_peer(rig, silent)
    a = await rig.site("a", own)
    a.plan({"b": 1.0}, peer, limit=1000)
    gets = int(MAX_SAVED_RETRIES) + 100
    responses = asyncio.gather(*(a.exchange(sent) for sent in [ask()] * gets + [POST] * 5))
    await until(lambda: len(peer.seen) == gets + 5)
    await peer.stop()
    assert [response.status for response in await responses] == [200] * gets + [502] * 5
    assert {seen.head.method for seen in own.seen} == {b"GET"}
    assert (await a.exchange(POST)).status == 200
    assert a.read().failing == {"b"}

    peer.handler = responding(reply(b"from b"))
    await peer.start()
    await rig.run_checks(after_s=PROBE_EVERY_S)
    assert not a.read().failing
    assert (await a.exchange(ask())).body == b"from b"


async def test_a_get_leaves_a_frozen_peer_that_drops_out_of_the_plan_and_a_post_waits(rig, monkeypatch):
    monkeypatch.setattr("node.dataplane.builtin.upstream.peers.PROBE_TIMEOUT_S", 0.05)
    frozen = Held()
    own, peer = await rig.backend(), await fake_peer(rig, frozen)
    a = await rig.site("a", own)
    a.plan({"b": 1.0}, peer)
    get, post = asyncio.ensure_future(a.exchange(ask())), asyncio.ensure_future(a.exchange(POST))
    await until(lambda: len(peer.seen) == 2)
    a.plan({"a": 1.0})
    await rig.run_checks(after_s=0)
    assert (await get).status == 200 and not post.done()
    frozen.release()
    assert ((await post).body, len(own.seen)) == (b"pay", 1)


async def test_requests_at_a_peer_that_drains_finish_there(rig):
    held = Held()
    own, theirs = await rig.backend(), await rig.backend(held)
    a, b = await rig.site("a", own), await rig.site("b", theirs, timeouts={"drain_s": 20})
    a.plan({"b": 1.0}, b)
    responses = asyncio.gather(a.exchange(ask()), a.exchange(POST))
    await until(lambda: len(theirs.seen) == 2)
    a.plan({"a": 1.0})
    await rig.run_checks(after_s=0)
    assert b.metric("nearload_requests_total", code="4xx") == 1  # the probe
    stopping = asyncio.ensure_future(b.stop())
    await asyncio.sleep(0)
    for _ in range(3):
        await rig.run_checks(after_s=PROBE_EVERY_S)  # these probes find the port closed
    assert not stopping.done()
    held.release()
    assert ([response.status for response in await responses], own.seen) == ([200, 200], [])
    rig.resume_clock()
    await stopping


async def test_a_full_queue_refuses_at_once_and_the_rest_is_served_in_order(front, rig):
    held = Held()
    site = await front(held, backend={"concurrency": 2}, limits={"queue": 3})
    responses = []
    for number in range(5):
        responses.append(asyncio.ensure_future(site.exchange(ask(f"/{number}"))))
        await until(lambda: site.server.read().open_requests == len(responses))
    await until(lambda: len(site.backend.seen) == 2)
    for _ in range(5):
        refusal = await site.exchange(POST)
        assert (refusal.status, refusal["retry-after"]) == (503, "1")
    assert (site.server.read().in_service, site.server.read().queued) == (2, 3)
    site.server.plan({site.server.name: 1.0}, limit=3)
    await until(lambda: len(site.backend.seen) == 3)
    assert site.backend.seen[2].head.target == b"/2"
    await rig.pass_time(0.01)
    held.release()
    responses = await asyncio.gather(*responses)
    assert [response.status for response in responses] == [200] * 5
    assert float(responses[4]["server-timing"].rpartition("=")[2]) > 0


async def test_a_request_that_waits_too_long_goes_to_a_peer_or_gets_a_503(rig):
    own, spare = await rig.backend(silent), await rig.backend()
    a = await rig.site("a", own, backend={"concurrency": 1})

    async def after_a_long_wait():
        response = asyncio.ensure_future(a.exchange(POST))
        await until(lambda: a.read().queued)
        await rig.pass_time(6)
        return await response

    (await a.connect()).send(ask())
    await until(lambda: own.seen)
    assert "timeouts.queue_s" in (await after_a_long_wait())["proxy-status"]
    a.plan({"a": 1.0}, await rig.site("b", spare), limit=1)
    assert ((await after_a_long_wait()).status, len(own.seen), len(spare.seen)) == (200, 1, 1)


async def test_under_lasting_overload_refusals_are_quick_and_the_backend_stays_busy(rig):
    flood_has_arrived, idle_moments = asyncio.Event(), []

    async def work(request, wire):
        if request.head.target == b"/flood":
            await flood_has_arrived.wait()
            idle_moments.append(site.read().in_service < 2)
        await rig.pass_time(0.02)
        await echo(request, wire)

    site = await rig.site("a", await rig.backend(work), backend={"concurrency": 2}, timeouts={"queue_s": 0.5})
    await statuses(site, ask(), 60)  # from which the limiter learns how long a request takes
    wires = [await site.connect() for _ in range(300)]
    responses = asyncio.gather(*(wire.exchange(ask("/flood")) for wire in wires))
    await until(lambda: site.read().arrivals == 360)
    flood_has_arrived.set()
    at_once = [response for response in await responses if "is full" in (response["proxy-status"] or "")]
    assert 200 < len(at_once) < 298
    assert len(idle_moments) > 10 and sum(idle_moments) <= 3


async def test_traffic_follows_a_name_to_its_new_address(front, rig, monkeypatch):
    old = await rig.backend(responding(reply(b"old")))
    await rig.backend(responding(reply(b"new")), "127.0.0.2", old.port)
    addresses = ["127.0.0.3", "127.0.0.1"]

    async def resolve(host):
        assert host == "app.test"
        return list(addresses)

    monkeypatch.setattr("node.dataplane.resolver.resolve", resolve)
    site = await front(f"http://app.test:{old.port}")
    assert (await site.exchange(ask())).body == b"old"
    addresses[:] = ["127.0.0.2"]
    await rig.pass_time(RESOLVE_EVERY_S)
    await rig.pass_time_until(lambda: not old.wires, step_s=0)
    assert (await site.exchange(ask())).body == b"new"


async def test_names_are_resolved_and_one_that_fails_is_a_dns_error(rig, monkeypatch):
    backend = await rig.backend()
    assert (await (await rig.site("a", f"http://localhost:{backend.port}")).exchange(ask())).status == 200

    async def resolve(host):
        raise OSError("Name or service not known")

    monkeypatch.setattr("node.dataplane.resolver.resolve", resolve)
    assert "error=dns_error" in (await (await rig.site("b", "http://gone.test")).exchange(ask()))["proxy-status"]


async def test_a_burst_dials_a_few_at_a_time_and_shares_the_connections_that_fall_free(rig, monkeypatch):
    monkeypatch.setattr("node.dataplane.builtin.upstream.pool.MAX_DIALS", 2)
    site = await rig.front(None, relayed=True, tls=True)
    wires = [await site.connect() for _ in range(200)]
    assert {response.body for response in await asyncio.gather(*(wire.exchange(POST) for wire in wires))} == {b"pay"}
    assert site.server.metric("nearload_connections", listener="relay") < 150

    down = await rig.site("down", backend={"concurrency": 100})
    assert {response.status for response in await asyncio.gather(*(down.exchange(POST) for _ in range(50)))} == {503}


async def test_a_dial_that_times_out_fails_the_request(rig, monkeypatch):
    async def never(*_):
        await asyncio.Event().wait()

    site = await rig.front(silent, relayed=False)
    (await site.connect()).send(ask())
    await until(lambda: site.backend.seen)
    monkeypatch.setattr(Dialer, "_dial_ip", never)
    site.change(timeouts={"connect_s": 0.05})
    assert "error=connection_timeout" in (await site.exchange(POST))["proxy-status"]


async def test_a_dial_that_times_out_fails_nothing_while_another_connection_serves(rig, monkeypatch):
    held, timed_out = Held(), asyncio.Event()

    async def serve(request, wire):
        if len(site.backend.seen) == 10:
            await timed_out.wait()
        await held(request, wire)

    async def time_out_after_two_more_requests(*_):
        wanted = len(site.backend.seen) + 2
        await until(lambda: len(site.backend.seen) >= wanted)
        timed_out.set()
        raise TimeoutError

    site = await rig.front(serve, relayed=False)
    first = asyncio.ensure_future(site.exchange(ask()))
    await until(lambda: site.backend.seen)
    monkeypatch.setattr(Dialer, "_dial_ip", time_out_after_two_more_requests)
    responses = asyncio.gather(first, *(site.exchange(ask()) for _ in range(60)))
    await until(lambda: site.read().open_requests == 61)
    held.release()
    assert {response.status for response in await responses} == {200}
    assert site.backend.accepted == 1
