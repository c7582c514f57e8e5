"""Who may relay, what a request costs, and replicas."""

import asyncio
import contextlib
import ssl

import pytest

from nearload import certs
from node.dataplane.builtin.proxy.admission import MIN_CAP_BURST
from node.dataplane.builtin.proxy.service import VERIFY_EVERY_S
from node.tls.credentials import server_name
from tests.node.dataplane.builtin.rig import Held, ask, hang_up, reply, responding, silent, until

pytestmark = pytest.mark.usefixtures("virtual_time")

POST = ask(method="POST", body=b"pay")


def relayed(sender="a", to="b", cluster="nearload", version="1"):
    """The bytes of a request as a peer would relay it."""
    headers = {"Relay": version, "Cluster": cluster, "From": sender, "To": to}
    return ask(headers="".join(f"Nearload-{key}: {value}\r\n" for key, value in headers.items() if value))


async def pair(rig, handler=None, *, tls=False, entry=None, **server):
    """Two sites: `a` relays everything to `b`, and has a backend of its own to fall back on."""
    own, theirs = await rig.backend(), await (rig.backend(handler) if handler else rig.backend())
    a, b = await rig.site("a", own, tls=tls, **(entry or {})), await rig.site("b", theirs, tls=tls, **server)
    a.backend, b.backend = own, theirs
    a.plan({"b": 1.0}, b)
    return a, b


async def test_only_a_relay_meant_for_this_site_runs(rig):
    _, b = await pair(rig)
    wire = await rig.connect(b.config.relay_listen)
    for sent in (ask(), relayed(to="c"), relayed(cluster="other"), relayed(version="2"), relayed(sender="")):
        response = await wire.exchange(sent)
        assert (response.status, response["nearload-refused"]) == (421, "misdirected")
    response = await wire.exchange(relayed())
    assert (response.status, response["nearload-present"], len(b.backend.seen)) == (200, "0", 1)
    assert b.read().arrivals == 0


@pytest.mark.parametrize("trust", [{"serve_deny": ["a"]}, {"serve_allow": ["c"]}, {"banned": ["a"]}])
async def test_a_site_that_is_not_served_runs_its_requests_itself(rig, trust):
    a, b = await pair(rig, trust=trust)
    assert (await a.exchange(POST)).body == b"pay"
    assert (len(a.backend.seen), b.backend.seen, a.read().failing) == (1, [], {"b"})


async def test_names_are_free_text(rig):
    name = 'São "Paulo", <b>%41'
    a, b = await rig.site(name, tls=True), await rig.site("東京", await rig.backend(), tls=True)
    b.change(trust={"serve_allow": [name]})
    a.plan({"東京": 1.0}, b)
    assert (await a.exchange(ask()))["server-timing"].startswith('site;desc="%E6%9D%B1%E4%BA%AC"')
    plain = await rig.site("é~", await rig.backend())
    assert (await (await rig.connect(plain.config.relay_listen)).exchange(relayed(to=":C3:A9:7E"))).status == 200


async def test_a_member_relays_only_under_the_name_in_its_certificate(rig):
    a, b = await pair(rig, tls=True)
    wire = await rig.connect(b.config.relay_listen, ssl=a.credentials.client_context, server_hostname=server_name("b"))
    assert [(await wire.exchange(relayed(sender))).status for sender in ("c", "a")] == [403, 200]


@pytest.mark.parametrize("who", ["plain", "no-certificate", "expired", "other-cluster"])
async def test_an_outsider_gets_nothing(rig, tmp_path, who):
    _, b = await pair(rig, tls=True)
    context = ssl.create_default_context(cafile=b.config.tls.ca)
    if who == "expired":
        files = rig.certificate("c", days=-1)
        context.load_cert_chain(files.cert, files.key)
    elif who == "other-cluster":
        (tmp_path / "other").mkdir()
        certs.make_ca(tmp_path / "other")
        files = certs.issue(tmp_path / "other", "c")
        context.load_cert_chain(files.cert, files.key)
    options = {} if who == "plain" else {"ssl": context, "server_hostname": server_name("b")}
    heard = b""
    with contextlib.suppress(ssl.SSLError, ConnectionError):
        wire = await rig.connect(b.config.relay_listen, **options)
        wire.send(relayed("c"))
        heard = await wire.rest()
    assert b"HTTP" not in heard and b.backend.accepted == 0


async def test_a_request_is_not_handed_to_another_member_at_the_peers_address(rig):
    a, b = await pair(rig, tls=True)
    b.name = "c"
    a.plan({"c": 1.0}, b)
    assert (await a.exchange(POST)).status == 200
    assert (b.metric("nearload_requests_total"), a.read().failing) == (0, {"c"})


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.parametrize("banned_by", ["a", "b"])
async def test_a_ban_acts_on_open_connections(rig, tls, banned_by):
    a, b = await pair(rig, silent, tls=tls)
    open_request = asyncio.ensure_future(a.exchange(ask()))
    await until(lambda: b.backend.seen)
    if banned_by == "a":
        a.change(trust={"banned": ["b"]})
    else:
        b.change(trust={"banned": ["a"]})
    assert (await open_request).status == (await a.exchange(ask())).status == 200
    assert (len(a.backend.seen), len(b.backend.seen)) == (2, 1)


async def test_replacing_the_ca_fails_no_request_and_ends_the_old_connections(rig):
    a, b = await pair(rig, tls=True)
    folder = rig.folder / "certs"
    old = await rig.connect(b.config.relay_listen, ssl=a.credentials.client_context, server_hostname=server_name("b"))
    renew = [lambda name=name: certs.issue(folder, name) for name in "ab"]
    for step in (lambda: certs.rotate_ca(folder), *renew, lambda: certs.retire_old_cas(folder)):
        step()
        for site in (a, b):
            site.credentials.refresh()
            assert (await a.exchange(POST)).status == 200
    assert a.backend.seen == []
    await rig.pass_time(VERIFY_EVERY_S)
    response = await old.exchange(relayed())
    assert (response["nearload-refused"], response["connection"]) == ("reconnect", "close")


async def test_the_cap_on_foreign_load_stops_a_flood(rig):
    a, b = await pair(rig, trust={"max_foreign_load": 0.5})
    b.plan({"b": 1.0}, limit=1, service_ms=100_000)
    assert {(await a.exchange(POST)).status for _ in range(50)} == {200}
    assert MIN_CAP_BURST <= len(b.backend.seen) <= MIN_CAP_BURST + 1
    assert not a.read().failing and (await b.exchange(ask())).status == 200


async def test_routes_pin_and_weigh_requests(rig):
    routes = [{"prefix": "/admin/", "local": True, "cost": 2}, {"prefix": "/render", "methods": ["post"], "cost": 7.5}]
    a, b = await pair(rig, entry={"routes": routes})
    spellings = ["/admin/x", "/%61dmin/x", "//admin/", "/a/../admin/", "/./admin/.", "http://h/admin/"]
    for sent in [*map(ask, spellings), ask("/administer"), ask("/render"), ask("/render/1?x", "POST")]:
        await a.exchange(sent)
    assert (len(a.backend.seen), len(b.backend.seen)) == (6, 3)
    assert (a.read().pinned, a.read().demand, a.read().sent, b.read().service.work) == (12, 9.5, {"b": 9.5}, 9.5)
    await a.backend.stop()
    assert ((await a.exchange(ask("/admin/x"))).status, len(b.backend.seen)) == (503, 3)


async def test_the_cost_header_counts_only_from_a_trusted_proxy(rig):
    a, b = await pair(rig, entry={"cost_header": "X-Cost", "trusted_proxies": ["127.0.0.1"]})
    for text, cost in (("4", 4), ("1e9", 1000), ("0", 0.001), ("nan", 1), ("-2", 1), ("inf", 1), ("lots", 1)):
        before = a.read().demand
        await a.exchange(ask(headers=f"x-cost: {text}\r\n"))
        assert a.read().demand - before == pytest.approx(cost)
    before = a.read().demand
    await (await a.connect(local_addr=("127.0.0.9", 0))).exchange(ask(headers="X-Cost: 50\r\n"))
    assert a.read().demand == pytest.approx(before + 1) == b.read().service.work
    assert not any(seen["x-cost"] for seen in b.backend.seen)


async def test_cost_weights_the_split(rig):
    a, b = await pair(rig, entry={"routes": [{"prefix": "/big", "cost": 9}]})
    wire = await a.connect()
    for number in range(200):
        a.plan({"a": 0.5, "b": 0.5}, b)
        await wire.exchange(ask("/big" if number % 2 else "/"))
    assert abs(a.read().service.work - b.read().service.work) <= 18


async def replicated(rig, *handlers):
    backends = [await rig.backend(handler) for handler in handlers]
    sites = [await rig.site(f"s{number}", each, replicas=len(handlers)) for number, each in enumerate(backends)]
    sites[0].plan({site.name: 1 / len(sites) for site in sites}, *sites[1:])
    return sites[0], backends


async def test_the_first_good_replica_responds_and_the_others_run_to_their_end(rig):
    slow, good = Held(), Held()
    site, backends = await replicated(rig, slow, responding(reply(status=500)), hang_up, good)
    wire = await site.connect()
    response = asyncio.ensure_future(wire.exchange(ask(method="PUT", body=b"value")))
    await until(lambda: all(backend.seen for backend in backends) and backends[1].seen[0].body)
    good.release()
    assert ((await response).body, site.read().demand, site.read().in_service) == (b"value", 4, 1)
    slow.release()
    await until(lambda: site.read().service.completed)
    assert [[seen.body for seen in backend.seen] for backend in backends] == [[b"value"]] * 4
    assert (await wire.exchange(ask())).body == b"ok"


async def test_when_every_replica_fails_the_client_hears_of_it(rig):
    site, _ = await replicated(rig, *[responding(reply(b"broken", 500))] * 2)
    assert (await site.exchange(ask())).body == b"broken"


@pytest.mark.parametrize("sent", [POST, ask(method="PUT", body=b"x" * 70_000)], ids=["post", "large-put"])
async def test_what_cannot_be_repeated_is_not_replicated(rig, sent):
    site, backends = await replicated(rig, *[responding(reply())] * 2)
    assert (await site.exchange(sent)).status == 200
    assert (sum(len(backend.seen) for backend in backends), site.read().demand) == (1, 1)


async def test_too_few_sites_for_the_replicas_still_serve(rig):
    site = await rig.site("a", await rig.backend(), replicas=3)
    assert ((await site.exchange(ask())).status, site.read().demand) == (200, 1)


async def test_the_router_hears_what_each_response_of_a_peer_says_of_its_queue(rig, monkeypatch):
    heard = []
    monkeypatch.setattr("coordinator.routing.queue_view.QueueView.hear", lambda *call: heard.append(call))
    a, b = await pair(rig, Held())
    leaver = await a.connect()
    leaver.send(ask())
    (await b.connect()).send(ask())
    await until(lambda: len(b.backend.seen) == 2)
    leaver.reset()
    b.backend.handler = responding(reply())
    await until(lambda: b.read().in_service == 1)
    await a.exchange(ask())
    assert [(view.name, in_flight) for view, _, in_flight in heard] == [("b", 1)]


async def test_the_bodies_relayed_to_each_peer_are_counted(rig):
    a, b = await pair(rig, responding(reply(b"x" * 700)))
    await a.exchange(ask(method="POST", body=b"y" * 300))
    sizes = [a.metric("nearload_relayed_bytes_total", to=b.name, direction=way) for way in ("sent", "received")]
    assert sizes == [300, 700]
