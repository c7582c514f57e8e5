"""Streaming, back-pressure, tunnels, and ends that come early."""

import asyncio
import random
import socket
import threading
import time
import zlib

import h11
import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve

from coordinator.balancer.core import STALL_MS
from node.dataplane.builtin.http.streams import HALF_CLOSE_GRACE_S
from tests.node.dataplane.builtin.rig import CHUNKED_HEAD, Held, ask, chunk, echo, reply, responding, silent, until

pytestmark = pytest.mark.usefixtures("virtual_time")

BLOCK = random.Random(1).randbytes(1 << 20)
BLOCKS = 96
WEBSOCKET = ask(headers="Connection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n")
SWITCHING = b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"


async def test_each_event_is_seen_before_the_next_is_sent(front):
    site = await front(responding(CHUNKED_HEAD))
    wire = await site.connect()
    wire.send(ask())
    await wire.response_head()
    (source,) = site.backend.wires
    for event in (b"data: 1\n\n", b"data: 2\n\n"):
        source.send(chunk(event))
        assert (await wire.event()).data == event


async def test_both_bodies_can_flow_at_once(front):
    async def duplex(request, wire):
        wire.send(CHUNKED_HEAD)
        while isinstance(event := await wire.event(), h11.Data):
            wire.send(chunk(event.data.upper()))
        wire.send(chunk(b""))

    wire = await (await front(duplex)).connect()
    wire.send(ask(method="PATCH", headers="Transfer-Encoding: chunked\r\n"))
    response = await wire.response_head()
    wire.send(chunk(b"ping"))
    assert (await wire.event()).data == b"PING"
    wire.send(chunk(b"last") + chunk(b""))
    assert (await wire.finish(response)).body == b"LAST"


async def test_the_idle_limit_spares_a_slow_stream_and_ends_a_silent_backend(front, rig):
    slow, mute = await front(responding(CHUNKED_HEAD)), await front(silent)
    wire, no_response = await slow.connect(), asyncio.ensure_future(mute.exchange(ask()))
    wire.send(ask())
    await wire.response_head()
    await until(lambda: mute.backend.seen)
    (source,) = slow.backend.wires
    for _ in range(17):
        await rig.pass_time(18)  # 0.3 of idle_s
        source.send(chunk(b"."))
        assert (await wire.event()).data == b"."
    source.send(chunk(b""))
    assert isinstance(await wire.event(), h11.EndOfMessage)
    response = await no_response
    assert (response.status, len(mute.backend.seen)) == (504, 1)
    assert "error=http_response_timeout" in response["proxy-status"]


class Flood:
    """Sends the blocks as fast as they are taken, and knows when it is held back."""

    def __init__(self):
        self.blocks, self.moved_at = 0, None

    async def send(self, wire):
        for _ in range(BLOCKS):
            wire.send(BLOCK)
            self.blocks, self.moved_at = self.blocks + 1, time.monotonic()
            await wire.writer.drain()

    async def held_back(self):
        await until(lambda: self.moved_at and time.monotonic() - self.moved_at > 0.25)
        assert self.blocks < BLOCKS * 2 // 3  # what has left sits in the kernel's socket buffers


async def checksum(wire):
    total = 0
    while isinstance(event := await wire.event(), h11.Data):
        total = zlib.crc32(event.data, total)
    return total


@pytest.fixture(scope="module")
def whole():
    return zlib.crc32(BLOCK * BLOCKS)


@pytest.mark.parametrize(("relayed", "tls"), [(False, False), (True, False), (True, True)])
async def test_a_slow_side_holds_the_other_back(rig, relayed, tls, whole):
    up, down, go, received = Flood(), Flood(), asyncio.Event(), []

    async def handler(request, wire):
        await go.wait()
        received.append(await checksum(wire))
        wire.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (BLOCKS << 20))
        await down.send(wire)

    wire = await (await rig.front(handler, relayed, tls)).connect()
    wire.send(ask(method="PATCH", headers=f"Content-Length: {BLOCKS << 20}\r\n"))
    sending = asyncio.ensure_future(up.send(wire))
    await up.held_back()
    go.set()
    await sending
    await down.held_back()
    await wire.response_head()
    assert [await checksum(wire), *received] == [whole, whole]


async def test_a_client_that_pipelines_and_never_reads_is_held_back(rig):
    site = await rig.front(responding(reply(BLOCK)), relayed=False)
    wire = await site.connect()
    wire.send(ask() * 200)
    served = -1
    while served != (served := len(site.backend.seen)) or not served:
        await asyncio.sleep(0.2)
    assert served < 50


@pytest.mark.parametrize("backend_says", [b"", b"HTTP/1.1 100 Continue\r\n\r\n"], ids=["silent", "continue"])
async def test_a_client_that_waits_for_100_gets_exactly_one(front, rig, backend_says):
    async def handler(request, wire):
        wire.send(backend_says)
        await echo(request, wire)

    wire = await (await front(handler)).connect()
    wire.send(ask(method="PUT", headers="Expect: 100-continue\r\n", body=b"data")[:-4])
    interim = asyncio.ensure_future(wire.read_until(b"\r\n\r\n"))
    await rig.pass_time_until(interim.done, step_s=0 if backend_says else 0.1)
    assert await interim == b"HTTP/1.1 100 Continue\r\n\r\n"
    response = await wire.exchange(b"data")
    assert (response.body, response.interim) == (b"data", [])


@pytest.mark.parametrize("waits", [True, False], ids=["expect", "uploading"])
async def test_an_early_413_arrives_though_the_backend_closes_on_the_upload(front, waits):
    def refuse_one(listener):
        connection, _ = listener.accept()
        with connection:
            connection.recv(1000)
            connection.sendall(reply(b"too large", 413))

    for _ in range(1 if waits else 5):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            threading.Thread(target=refuse_one, args=(listener,), daemon=True).start()
            wire = await (await front(f"http://127.0.0.1:{listener.getsockname()[1]}")).connect()
            sent = ask(method="POST", headers="Expect: 100-continue\r\n" * waits, body=BLOCK * 16)
            wire.send(sent[: -len(BLOCK) * 16] if waits else sent)
            await wire.writer.drain()
            response = await wire.response()
        assert (response.status, response.body, response["connection"]) == (413, b"too large", "close")


async def test_a_websocket_is_tunnelled_and_holds_no_slot(front, rig):
    async def repeat(connection):
        async for message in connection:
            await connection.send(message)

    port = rig.ports.take()
    async with serve(repeat, "127.0.0.1", port, max_size=None, compression=None):
        site = await front(f"http://127.0.0.1:{port}", backend={"concurrency": 1})
        url = f"ws://{site.config.listen}/chat"
        async with connect(url, max_size=None, proxy=None) as first, connect(url, proxy=None) as second:
            await first.send(BLOCK * 5)
            await second.send("hello")
            assert (await first.recv(), await second.recv()) == (BLOCK * 5, "hello")
            assert (site.server.read().in_service, site.metric("nearload_tunnels")) == (0, 2)
        assert first.close_code == 1000
        await rig.settled()
    assert (
        site.server.read().service.completed,
        site.server.read().service.served_ms,
        site.metric("nearload_tunnels"),
    ) == (0, 0, 0)


async def test_a_tunnel_keeps_early_bytes_and_ends_when_idle(front, rig):
    async def greet(request, wire):
        wire.send(SWITCHING + b"hello ")
        wire.send(await wire.read())
        await wire.closed()

    site = await front(greet)
    wire = await site.connect()
    wire.send(WEBSOCKET + b"early")
    assert (await wire.read_until(b"\r\n\r\n")).startswith(b"HTTP/1.1 101")
    assert await wire.read_until(b"early") == b"hello early"
    await rig.pass_time(3500)
    assert site.metric("nearload_tunnels") == 1
    await rig.pass_time(101)
    assert await wire.rest() == b""


async def test_a_declined_upgrade_opens_no_tunnel(front):
    site = await front(responding(reply(status=403)))
    wire = await site.connect()
    wire.send(WEBSOCKET + ask(headers="X-Forwarded-For: 203.0.113.9\r\n"))
    assert [(await wire.response()).status for _ in range(2)] == [403, 403]
    assert site.backend.seen[1]["x-forwarded-for"] == "127.0.0.1"


@pytest.mark.parametrize("how", ["reset", "close"])
async def test_a_client_that_leaves_frees_everything(front, rig, how):
    site = await front(silent, backend={"concurrency": 1})
    wires = [await site.connect() for _ in range(3)]
    for wire in wires:
        wire.send(ask())
    await until(lambda: site.backend.seen and site.server.read().queued == 2)
    for wire in wires:
        wire.reset() if how == "reset" else wire.writer.close()
    if how == "close":  # it could be a half-close, so the client gets some time
        await rig.pass_time_until(lambda: not site.read().open_requests, step_s=HALF_CLOSE_GRACE_S / 10)
    await rig.settled()
    await until(lambda: not any(wire.messages for wire in site.backend.wires))
    assert site.metric("nearload_requests_total", code="none") == 3
    assert site.server.read().health == 1


async def test_a_client_that_half_closes_gets_its_responses(front):
    held = Held()
    site = await front(held)
    wire = await site.connect()
    wire.send(ask() * 2)
    wire.writer.write_eof()
    await until(lambda: site.backend.seen)
    held.release()
    assert [(await wire.response()).status for _ in range(2)] == [200, 200]
    assert await wire.rest() == b""


async def test_quiet_streams_and_slow_clients_do_not_keep_the_slots(rig):
    async def handler(request, wire):
        if request.head.target == b"/events":
            wire.send(CHUNKED_HEAD)
        elif request.head.target == b"/large":
            wire.send(reply(BLOCK * 32))
        else:
            await echo(request, wire)

    site = await rig.site("a", await rig.backend(handler), backend={"concurrency": 1}, timeouts={"queue_s": 1000})
    for sent in (ask("/events"), ask("/large"), ask(method="POST", body=b"abc")[:-1]):
        (await site.connect()).send(sent)
    await until(lambda: site.read().open_requests == 3)
    last = asyncio.ensure_future(site.exchange(ask()))
    await rig.pass_time_until(last.done, step_s=STALL_MS / 4000)
    assert last.result().status == 200
    # The large response had been worked for when its client fell behind. The subscription and the upload were no work.
    assert (site.read().open_requests, site.read().service.completed) == (3, 2)


async def test_a_post_keeps_its_slot_behind_an_early_head_for_as_long_as_it_runs(rig):
    settings = {"backend": {"concurrency": 1}, "timeouts": {"queue_s": 1000, "idle_s": 1000}}
    backend = await rig.backend(responding(CHUNKED_HEAD))
    site = await rig.site("a", backend, **settings)
    for _ in range(2):
        (await site.connect()).send(ask(method="POST", body=b"prompt"))
    await until(lambda: site.read().queued == len(backend.seen) == 1)
    for _ in range(6):
        await rig.pass_time(20)
    assert (site.read().in_service, site.read().queued) == (1, 1)
