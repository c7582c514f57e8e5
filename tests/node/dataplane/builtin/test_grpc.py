"""gRPC through the forwarder, with grpcio as the client and the server, locally and across a relay."""

import asyncio
import contextlib
import random
import time
from collections import Counter

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1.health_pb2 import HealthCheckResponse
from h2.errors import ErrorCodes

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports
from tests.node.dataplane.builtin import rig_http2
from tests.node.dataplane.builtin.grpc_service import Client, Server
from tests.node.dataplane.builtin.rig import until
from tests.node.dataplane.builtin.rig_http2 import GRPC, head

HTTP2 = {"protocol": "http2"}


@pytest.fixture
async def grpcio(rig):
    """Makes servers and clients, and ends them."""

    class Made:
        servers, clients = [], []

        def server(self, **options):
            self.servers.append(Server(rig.ports.take(), **options))
            return self.servers[-1]

        def client(self, site):
            self.clients.append(Client(site.config.listen))
            return self.clients[-1]

    yield Made()
    for client in Made.clients:
        await client.channel.close()
    for server in Made.servers:
        server.stop()


@pytest.fixture
def ends(front, grpcio):
    """Makes a server with a site, or two, in front of it. Returns a client, the entry site and the server."""

    async def make(backend=None, **config):
        server = grpcio.server()
        site = await front(server.url, tls=True, backend=HTTP2 | (backend or {}), **config)
        return grpcio.client(site), site, server

    return make


async def failure_of(call):
    with pytest.raises(grpc.aio.AioRpcError) as failure:
        await call
    return failure.value


async def test_all_four_kinds_of_call(ends):
    client, _, _ = await ends()
    large = random.Random(1).randbytes(6 << 20)
    assert [await client.unary(each) for each in (b"", b"one", large)] == [b"", b"one", large]
    assert [each async for each in client.down(b"a b c")] == [b"a", b"b", b"c"]
    assert (await client.up(iter([b"a", b"b", large])), await client.up(iter([]))) == (b"a+b+" + large, b"")
    call = client.both()
    for word in (b"ping", b"pong"):
        await call.write(word)
        assert await call.read() == word.upper()
    await call.done_writing()
    assert (await call.read(), await call.code()) == (grpc.aio.EOF, StatusCode.OK)


async def test_streaming_calls_leave_the_relay_connection_open(rig, grpcio, virtual_time):
    site = await rig.front(grpcio.server().url, relayed=True, backend=HTTP2)
    client, connections = grpcio.client(site), set()
    for _ in range(10):
        call = client.both()
        await call.write(b"a")
        await call.read()
        connections |= site.server._relays.connections
        await call.done_writing()
        assert await call.code() == StatusCode.OK
    assert len(connections) <= 2  # one, and the spare


async def test_metadata_passes_in_heads_and_trailers(ends):
    client, _, _ = await ends()
    metadata = [("m-text", "one"), ("m-text", "two, three"), ("m-raw-bin", bytes(range(256)))]
    call = client.unary(b"", metadata=metadata)
    await call
    assert [pair for pair in await call.initial_metadata() if pair[0].startswith("m-")] == metadata
    assert list(await call.trailing_metadata()) == metadata


async def test_a_status_arrives_alone_or_after_messages(ends, http2):
    client, site, _ = await ends()
    failure = await failure_of(client.unary(b"NOT_FOUND"))
    assert (failure.code(), failure.details()) == (StatusCode.NOT_FOUND, "as asked: zażółć")
    call = client.down(b"a DATA_LOSS")
    assert [await call.read(), await call.read()] == [b"a", b"DATA_LOSS"]
    assert ((await failure_of(call.read())).code(), await call.details()) == (StatusCode.DATA_LOSS, "midway")
    bare = await (await http2.connect(site)).exchange(head("/test.Echo/Nothing", "POST", GRPC), bytes(5))
    assert (bare.ended_with_head, bare["grpc-status"], bare["content-length"]) == (True, "12", None)


@pytest.mark.parametrize("how", ["deadline", "cancel", "cancel-midway"])
async def test_the_server_learns_that_a_call_is_over(ends, rig, virtual_time, how):
    client, site, server = await ends()
    await client.unary(b"")
    call = client.down(b"a hold") if how == "cancel-midway" else client.unary(b"hold", timeout=50)
    await until(server.held.is_set)
    if how == "deadline":
        assert 0 < server.time_left < 51  # grpcio rounds a timeout up
        await rig.pass_time(51)
        assert (await failure_of(call)).code() == StatusCode.DEADLINE_EXCEEDED
    call.cancel()
    await until(server.ended.is_set)
    await rig.settled()
    assert site.server.read().health == 1


async def test_the_wait_in_the_queue_comes_off_the_deadline_which_we_enforce(front2, http2, rig, virtual_time):
    site = await front2(rig_http2.silent, backend={"concurrency": 1}, timeouts={"queue_s": 1000})
    wire = await http2.connect(site)
    first = wire.open(head(method="POST", headers=[*GRPC, ("grpc-timeout", "100S")]))
    await until(lambda: site.backend.seen)
    wire.open(head(method="POST", headers=[*GRPC, ("grpc-timeout", "5M")]))
    await until(lambda: site.server.read().queued)
    await rig.pass_time(70)  # beyond idle_s
    assert site.read().open_requests == 2
    await rig.pass_time(31)
    assert (await first.done())["grpc-status"] == "4"
    await until(lambda: len(site.backend.seen) == 2)
    assert 150_000 < int(site.backend.seen[1]["grpc-timeout"].removesuffix("m")) <= 199_001


async def test_our_own_errors_arrive_as_a_status(ends):
    client, _, server = await ends(backend={"concurrency": 1}, limits={"queue": 0, "target_bytes": 256})
    failure = await failure_of(client.channel.unary_unary("/" + "a" * 300)(b""))
    assert (failure.code(), "limits.target_bytes" in failure.details()) == (StatusCode.RESOURCE_EXHAUSTED, True)
    held = client.unary(b"hold")
    await until(server.held.is_set)
    failure = await failure_of(client.unary(b""))
    assert (failure.code(), failure.details()[:19]) == (StatusCode.UNAVAILABLE, "nearload at warsaw:")
    assert "error=" in failure.trailing_metadata()["proxy-status"]
    held.cancel()


@pytest.mark.parametrize("begun", [False, True])
@pytest.mark.parametrize(
    ("how", "code"),
    [(None, StatusCode.UNAVAILABLE), (ErrorCodes.CANCEL, StatusCode.CANCELLED), (2, StatusCode.INTERNAL)],
    ids=["dies", "cancels", "resets"],
)
async def test_a_backend_that_breaks_a_call_off_gives_it_a_status(front2, grpcio, begun, how, code):
    site = await front2(rig_http2.silent)
    call = grpcio.client(site).down(b"")
    (stream,) = await until(lambda: site.backend.seen)
    if begun:
        stream.send_head([(":status", "200"), GRPC[0]])
        await stream.send(b"\0\0\0\0\1a")
        assert await call.read() == b"a"
    stream.reset(how) if how else stream.wire.transport.abort()
    failure = await failure_of(call.read())
    assert (failure.code(), failure.details()[:11], len(site.backend.seen)) == (code, "nearload at", 1)


@pytest.mark.parametrize(
    ("code", "counted"), [("UNAVAILABLE", "5xx"), ("INTERNAL", "5xx"), ("RESOURCE_EXHAUSTED", "4xx")]
)
async def test_a_quick_server_side_code_is_a_failure_and_not_service(ends, code, counted):
    client, site, _ = await ends()
    site.server.plan({site.server.name: 1}, service_ms=3_600_000)
    await failure_of(client.unary(code.encode()))
    assert await client.down(b"a " + code.encode()).read() == b"a"
    await until(lambda: site.metric("nearload_requests_total", code=counted) == 2)
    assert site.server.read().service.completed == 0
    await client.unary(b"")
    assert site.server.read().service.completed == 1


@pytest.mark.parametrize("code", [StatusCode.UNAVAILABLE, StatusCode.INTERNAL, StatusCode.RESOURCE_EXHAUSTED])
@pytest.mark.parametrize("what", ["backend", "site"])
async def test_a_backend_or_site_that_fails_fast_loses_its_share(rig, grpcio, virtual_time, code, what):
    bad, good = grpcio.server(), grpcio.server()
    bad.fails_with = code
    site = await rig.site("a", good.url, *[bad.url] * (what == "backend"), backend=HTTP2)
    if what == "site":
        site.plan({"a": 0.5, "b": 0.5}, await rig.site("b", bad.url, backend=HTTP2))
    client, codes = grpcio.client(site), []
    while len(codes) < 60 or codes[-60:].count(StatusCode.OK) < 54:
        codes.append(await client.unary(b"").code())
        assert len(codes) < 1000
        await rig.pass_time(0.002)
    assert code in codes


async def test_an_idle_stream_is_no_load_and_outlasts_the_idle_limit(ends, rig):
    client, site, server = await ends(backend={"concurrency": 2})
    talking, watching = client.both(), client.down(b"hold")
    await until(lambda: server.held.is_set() and site.server.read().open_requests == 2)
    await watching.read()
    await rig.pass_time(70)
    assert (site.server.read().in_service, site.read().open_requests) == (0, 2)
    await talking.write(b"still here")
    assert await talking.read() == b"STILL HERE"
    await talking.done_writing()
    assert (await talking.code(), site.server.read().service.completed) == (StatusCode.OK, 0)
    await rig.pass_time(3600)
    assert "timeouts.tunnel_s" in (await failure_of(watching.read())).details()


@pytest.mark.parametrize("service", ["", "test.Echo"])
async def test_the_standard_health_service_decides(rig, grpcio, service):
    server = grpcio.server()
    server.health.set(service, HealthCheckResponse.NOT_SERVING)
    health = {"grpc_service": service, "interval_s": 0.05, "failures": 1}
    site = await rig.site("a", server.url, backend=HTTP2 | {"health": health})
    await until(lambda: site.read().health == 0)
    assert f"backend {server.url} is out: gRPC health of {service!r}: it is not SERVING" in site.warnings()
    server.health.set(service, HealthCheckResponse.SERVING)
    await until(lambda: site.read().health > 0)
    site.change(backend={"health": {"grpc_service": "unknown"}})
    await until(lambda: any("grpc-status 5" in warning for warning in site.warnings()))


async def test_a_server_without_checks_is_found_again_after_a_restart(rig, grpcio):
    port = rig.ports.take()
    site = await rig.site("a", f"http://127.0.0.1:{port}", backend=HTTP2 | {"health": {"interval_s": 0.05}})
    client = grpcio.client(site)
    while site.read().health:
        await failure_of(client.unary(b""))
    grpcio.servers.append(Server(port))
    await until(lambda: site.read().health > 0)


async def test_calls_move_from_a_server_that_stops_gracefully(rig, grpcio):
    leaving, staying = grpcio.server(work_s=0.01), grpcio.server(work_s=0.01)
    client = grpcio.client(await rig.site("a", leaving.url, staying.url, backend=HTTP2))

    async def call_on():
        while not (stopped and stopped.is_set() and staying.calls > leaving.calls + 100):
            assert await client.unary(b"").code() in allowed

    # grpcio itself cancels a call that it has read and not yet handed to a worker.
    allowed = {StatusCode.OK, StatusCode.CANCELLED}
    stopped = None
    callers = asyncio.gather(*(call_on() for _ in range(6)))
    await until(lambda: leaving.calls > 20)
    stopped = leaving.stop(grace_s=20)
    await callers


@pytest.mark.system
async def test_a_hot_service_spills_over_one_connection_and_no_call_fails():
    await asyncio.gather(spill("adaptive"), spill("fractions"))


@contextlib.asynccontextmanager
async def in_a_thread(manager):
    with contextlib.ExitStack() as stack:
        yield await asyncio.to_thread(stack.enter_context, manager)


async def spill(routing):
    """Send 60 calls a second to a real daemon whose server can take 40, until it has relayed 100 to its peer."""
    with Ports() as ports:
        servers = [Server(ports.take(), name, workers, 0.05) for name, workers in (("hot", 2), ("spare", 8))]
        sites = [SiteSpec(server.name, urls=[server.url]) for server in servers]
        config = {"backend": HTTP2, "routing": routing, "timeouts": {"connect_s": 20, "queue_s": 60}}
        async with in_a_thread(Cluster(sites, rtt_ms=10, tls=True, config=config)) as cluster:
            client, calls, served_by = Client(cluster["hot"].config["listen"]), [], Counter()
            started_at = time.monotonic()
            while servers[1].calls < 100:
                calls.append(client.unary(b"work", timeout=60))
                assert len(calls) < 2400
                # By a schedule, or a busy machine would lower the rate until the site is not hot.
                await asyncio.sleep(started_at + len(calls) / 60 - time.monotonic())
            for call in calls:
                assert await call == b"work"
                served_by[(await call.initial_metadata())["server"]] += 1
            metrics = await asyncio.to_thread(fetch, f"{cluster['hot'].admin_url}/metrics")
            await client.channel.close()
        for server in servers:
            server.stop()
    assert served_by["spare"] >= 100 and served_by["hot"] > 0, routing
    assert b'nearload_connections{listener="user"} 1.0' in metrics.body
