"""Upgrades to any protocol are tunnelled, and spread over the backends."""

import pytest

from tests.node.dataplane.builtin.rig import ask, chunk, echo, reply, until
from tests.node.dataplane.builtin.rig_http2 import head

pytestmark = pytest.mark.usefixtures("virtual_time")


def offer(protocols, method="GET", headers="", body=b""):
    return ask("/", method, f"Connection: Upgrade\r\nUpgrade: {protocols}\r\n{headers}", body)


def switching(protocol):
    return b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: %b\r\n\r\n" % protocol.encode()


async def shout(request, wire):
    """Switch to the last protocol offered, before reading the body, and then echo the tunnel in upper case."""
    wire.send(switching(request["upgrade"].split(", ")[-1]))
    await wire.finish(request)
    data = wire.parser.trailing_data[0]
    wire.send(data.upper())
    while data := await wire.read():
        wire.send(data.upper())
    wire.finished = True
    await wire.writer.wait_closed()


async def tunnel(site, sent):
    wire = await site.connect()
    wire.send(sent)
    wire.opening = await wire.read_until(b"\r\n\r\n")
    assert wire.opening.startswith(b"HTTP/1.1 101")
    return wire


async def test_any_protocol_is_tunnelled_after_the_whole_request(front):
    site, large = await front(shout), b"b" * 400_000
    for sent, protocol, body in (
        (offer("SPDY/3.1", "POST"), "SPDY/3.1", b""),
        (offer("tcp", "POST", body=b"{}"), "tcp", b"{}"),
        (offer("tcp", "POST", body=large), "tcp", large),
        (offer("tcp", "PATCH", "Transfer-Encoding: chunked\r\n") + chunk(large) + chunk(b""), "tcp", large),
        (offer("derp, h2c"), "derp", b""),
    ):
        wire = await tunnel(site, sent + b"early ")
        wire.send(b"late")
        assert await wire.read_until(b"LATE") == b"EARLY LATE"
        assert f"\r\nUpgrade: {protocol}\r\n".encode() in wire.opening
        assert (site.backend.seen[-1]["upgrade"], site.backend.seen[-1].body) == (protocol, body)


async def test_what_would_carry_more_http_is_never_offered_or_accepted(front):
    site = await front()
    for protocol in ("h2c", "H2C", "h2c-14", "h2", "HTTP/2.0", "TLS/1.2", "a h2c", '"h2c"'):
        assert (await site.exchange(offer(protocol))).status == 200
    assert not any(seen["upgrade"] for seen in site.backend.seen)

    async def switch_anyway(request, wire):
        wire.send(switching(request["x-choice"]))

    site.backend.handler = switch_anyway
    for choice in ("h2c", "tcp, h2c"):
        assert (await site.exchange(offer("tcp, h2c", headers=f"X-Choice: {choice}\r\n"))).status == 502


async def test_a_declined_offer_with_a_body_leaves_the_connections_usable(front):
    site, body = await front(echo), b"b" * 400_000
    wire = await site.connect()
    assert [(await wire.exchange(offer("tcp", "POST", body=body))).body for _ in range(2)] == [body] * 2
    assert site.backend.accepted == 1


async def test_a_tunnel_goes_on_after_the_clients_half_close(front, rig):
    site = await front(shout)
    wire = await tunnel(site, offer("tcp", "POST"))
    wire.writer.write_eof()
    (theirs,) = site.backend.wires
    await until(lambda: hasattr(theirs, "finished"))
    await rig.pass_time(5)
    theirs.send(b"result")
    theirs.writer.close()
    assert await wire.rest() == b"result"


async def test_a_half_close_that_tls_cannot_carry_ends_a_quiet_tunnel(rig):
    site = await rig.front(shout, relayed=True, tls=True)
    wire = await tunnel(site, offer("tcp"))
    half_closed_at = rig.now()
    wire.writer.write_eof()
    await rig.pass_time_until(wire.reader.at_eof, step_s=0.1)
    assert rig.now() - half_closed_at < 60  # far sooner than timeouts.tunnel_s
    assert await wire.rest() == b""
    await rig.settled()


@pytest.mark.parametrize("kind", ["tunnel", "waits"])
async def test_a_new_backend_gets_long_lived_requests_until_it_has_as_many(front, rig, kind):
    async def hold(request, wire):
        wire.send(switching("websocket") if request["upgrade"] else reply()[:-1])
        await wire.closed()

    async def open_some(count):
        wires = [await site.connect() for _ in range(count)]
        for wire in wires:
            wire.send(offer("websocket") if kind == "tunnel" else ask("/poll"))
        for wire in wires:
            await wire.read_until(b"\r\n\r\n")
        return wires

    site, added = await front(hold, routes=[{"prefix": "/poll", "waits": True}]), await rig.backend(hold)
    first = await open_some(60)
    site.server.change(backend={"urls": [site.backend.url, added.url]})
    await open_some(60)
    assert (len(site.backend.seen), len(added.seen)) == (60, 60)
    for wire in first[:10]:
        wire.reset()
    await until(lambda: site.server.read().open_requests == 110)
    await open_some(10)
    assert (len(site.backend.seen), len(added.seen)) == (70, 60)


async def test_a_426_keeps_its_upgrade_header_where_the_version_has_one(front, http2):
    async def insist(request, wire):
        wire.send(reply(status=426, headers="Connection: Upgrade\r\nUpgrade: websocket\r\n"))

    site = await front(insist)
    response = await site.exchange(ask())
    assert (response.status, response["upgrade"], response["connection"]) == (426, "websocket", "Upgrade")
    stream = await (await http2.connect(site)).exchange(head())
    assert (stream.status, stream["upgrade"], stream["connection"]) == (426, None, None)
