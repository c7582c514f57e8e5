"""What passes and what is refused when the client, the backend or both speak HTTP/2, locally and across a relay."""

import asyncio
import gzip
import random
import ssl

import h11
import pytest
from h2.errors import ErrorCodes

from node.tls.credentials import server_name
from tests.node.dataplane.builtin import rig_http2
from tests.node.dataplane.builtin.rig import CHUNKED_HEAD, ask, chunk, echo, hang_up, reply, responding, silent, until
from tests.node.dataplane.builtin.rig_http2 import head

pytestmark = pytest.mark.usefixtures("virtual_time")

BLOCK = random.Random(1).randbytes(1 << 20)


async def test_target_and_host_arrive_byte_for_byte(front, http2):
    site = await front()
    wire = await http2.connect(site)
    for target in ("/a%3Ab%2Fc?q=%27%21", "//a/./../b;c=d?", "/%zz?a=[1]&b={|}", "/" + "x" * 16_000):
        for host in ("Shop.Test:8443", "[::1]:80", "under_score"):
            assert (await wire.exchange(head(target, host=host))).body == b"ok"
            seen = site.backend.seen[-1]
            assert (seen.head.target, seen.all("host")) == (target.encode(), [host])
    assert (await wire.exchange(head("*", "OPTIONS"))).status == 200


async def test_only_the_forwarding_headers_are_added_and_no_claim_is_believed(front, http2):
    site = await front(responding(reply(headers="Keep-Alive: 5\r\nNearload-Refused: queue_full\r\nX-MiXed: a \r\n")))
    claims = [(name, "forged") for name in ("x-forwarded-for", "x_forwarded_for", "forwarded", "nearload-cost")]
    headers = [("content-length", "1"), ("te", "trailers"), ("proxy-authorization", "x"), ("empty", ""), *claims]
    response = await (await http2.connect(site)).exchange(head(method="POST", headers=headers), b"1")
    assert {name.decode(): value.decode() for name, value in site.backend.seen[0].head.headers} == {
        "host": "shop.test",
        "empty": "",
        "content-length": "1",
        "via": "2 warsaw" + (", 1.1 paris" if site.server is not site else ""),
        "x-forwarded-for": "127.0.0.1",
        "x-forwarded-proto": "http",
        "x-forwarded-host": "shop.test",
    }
    assert [name for name, _ in response.headers] == [":status", "x-mixed", "server-timing", "content-length"]
    assert response["x-mixed"] == "a"


async def test_cookies_are_joined_on_the_way_in_and_keep_their_lines_on_the_way_out(front, http2):
    cookies = ["z=1; Expires=Wed, 21 Oct 2037 07:28:00 GMT", "a=2", "m=\xe9"]
    site = await front(responding(reply(headers="".join(f"Set-Cookie: {each}\r\n" for each in cookies))))
    wire = await http2.connect(site)
    crumbs = [("cookie", "a=1"), ("accept", "*/*"), ("cookie", "b=" + "c" * 12_288)]
    assert (await wire.exchange(head(headers=crumbs))).all("set-cookie") == cookies
    assert site.backend.seen[0].all("cookie") == ["a=1; b=" + "c" * 12_288]
    site.backend.handler = echo
    assert ((await wire.exchange(head()))["set-cookie"], site.backend.seen[1]["cookie"]) == (None, None)


async def test_bodies_pass_unchanged_with_or_without_a_length(front, http2):
    site = await front()
    wire = await http2.connect(site)
    for body in (gzip.compress(b"a" * 1_000_000), BLOCK):
        for headers in ([], [("content-length", str(len(body)))]):
            response = await wire.exchange(head(method="PUT", headers=[("content-encoding", "gzip"), *headers]), body)
            assert response.body == body
    await wire.exchange(head(method="POST"))
    assert site.backend.seen[-1]["content-length"] == "0"


@pytest.mark.parametrize(
    ("method", "sent", "length", "body"),
    [
        ("HEAD", b"HTTP/1.1 200 OK\r\nContent-Length: 50\r\n\r\n", "50", b""),
        ("GET", b"HTTP/1.1 204 No Content\r\n\r\n", None, b""),
        ("GET", b"HTTP/1.1 304\r\nContent-Length: 50\r\n\r\n", "50", b""),
        ("GET", b"HTTP/1.0 200 OK\r\n\r\nuntil the close", None, b"until the close"),
    ],
    ids=["head", "204", "304", "http-1.0"],
)
async def test_responses_of_every_framing_end_their_stream(front, http2, method, sent, length, body):
    wire = await http2.connect(await front(responding(sent, close=bool(body))))
    for _ in range(2):
        response = await wire.exchange(head(method=method))
        assert (response.status, response["content-length"], response.body) == (int(sent[9:12]), length, body)
        assert response.ended


async def test_interim_responses_and_trailers_pass_without_what_could_mislead(front, http2):
    tail = chunk(b"data") + b"0\r\nChecksum: 7\r\nNearload-Cost: 9\r\nConnection: close\r\n\r\n"
    site = await front(responding(b"HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n" + CHUNKED_HEAD + tail))
    trailers = [("checksum", "8"), ("x-forwarded-for", "forged"), ("transfer-encoding", "x")]
    response = await (await http2.connect(site)).exchange(head(method="PATCH"), b"sent", trailers)
    assert response.interim == [{":status": "103", "link": "</a>"}]
    assert (response.body, response.trailers) == (b"data", [("checksum", "7")])
    assert (site.backend.seen[0].body, site.backend.seen[0].trailers) == (b"sent", [(b"checksum", b"8")])


SMUGGLED = "\r\n\r\nGET /smuggled HTTP/1.1\r\nHost: a"
REFUSED = [
    (head("/ HTTP/1.1" + SMUGGLED), 400),
    (head("/a b"), 400),
    (head("http://elsewhere.test/"), 400),
    (head(""), 400),
    (head(method="GET /smuggled HTTP/1.1\r\nX:"), 400),
    (head(method=""), 400),
    (head(host="a" + SMUGGLED), 400),
    (head(host="a b"), 400),
    (head(host="a:b"), 400),
    (head(host="user@a"), 400),
    (head(headers=[("host", "other.test")]), 400),
    (head(headers=[("host", "shop.test")] * 2), 400),
    ([header for header in head() if header[0] != ":authority"], 400),
    ([(":scheme", "http://elsewhere.test/?"), *head()[:1], *head()[2:]], 400),
    ([(":path", "/first"), *head()], 400),
    ([("accept", "*/*"), *head()], 400),
    (head(headers=[(":status", "200")]), 400),
    *((head(headers=[("a", f"b{bad}c")]), 400) for bad in (SMUGGLED, "\n", "\r", "\x00", "\x0b")),
    *((head(headers=[(name, "1")]), 400) for name in ("a: b\r\nc", "a b", "a:b", "", "Upper", "Content-Length")),
    (head(headers=[("cookie", "a" + SMUGGLED)]), 400),
    (head(headers=[("via", "a" + SMUGGLED)]), 400),
    *((head(headers=[(name, "chunked")]), 400) for name in ("transfer-encoding", "connection", "upgrade", "te")),
    *((head(method="POST", headers=[("content-length", each)]), 400) for each in ("5", "-1", "+0", "0, 0", "9" * 30)),
    (head(method="POST", headers=[("content-length", "0")] * 2), 400),
    ([(":method", "CONNECT"), (":authority", "127.0.0.1:9")], 501),
    (head("/" + "a" * 16_384), 414),
    (head(headers=[("cookie", "a" * 65_536)]), 431),
    (head(headers=[("a", "")] * 2100), 431),
]


async def test_what_could_smuggle_is_refused_and_the_connection_serves_on(front, http2):
    site = await front()
    wire = await http2.connect(site)
    for headers, status in REFUSED:
        response = await wire.exchange(headers)
        assert response.status == status, headers
        assert response["proxy-status"].startswith('"warsaw"; error=http_request_')
    assert site.backend.accepted == 0
    assert (await wire.exchange(head())).status == 200


@pytest.mark.parametrize("length", [0, 3, 500])
@pytest.mark.parametrize("trailers", [(), [("a", "b")]], ids=["end", "trailers"])
async def test_a_body_that_is_not_as_long_as_it_says_smuggles_nothing(front, http2, rig, length, trailers):
    site = await front(silent)
    wire = await http2.connect(site)
    stream = wire.open(head(method="POST", headers=[("content-length", str(length))]), end=False)
    await until(lambda: site.backend.seen)
    wire.h2.send_data(stream.id, b"abc" + ask("/smuggled"), end_stream=not trailers)
    stream.send_head(trailers, end=True) if trailers else wire.transmit()
    assert (await stream.done()).status == 400
    await until(lambda: not any(each.messages for each in site.backend.wires))
    assert len(site.backend.seen) == 1


async def test_a_trailer_cannot_smuggle_either(front, http2):
    site = await front()
    response = await (await http2.connect(site)).exchange(head(method="POST"), b"a", [("a", "b" + SMUGGLED)])
    assert response.status == 400
    assert all(seen.head.target == b"/" and not seen.body for seen in site.backend.seen)


async def test_a_client_that_waits_for_100_gets_one(front, http2, rig):
    stream = (await http2.connect(await front())).open(head(method="PUT", headers=[("expect", "100-continue")]), False)
    await rig.pass_time_until(lambda: stream.interim, step_s=0.02)
    await stream.send(b"data", end=True)
    assert ((await stream.done()).body, stream.interim) == (b"data", [{":status": "100"}])


async def test_an_early_413_arrives_and_stops_the_upload(front, http2):
    async def refuse(request, wire):
        wire.send(reply(b"too large", 413))
        await wire.closed()

    stream = (await http2.connect(await front(refuse))).open(head(method="POST"), end=False)
    await stream.send(BLOCK * 64)
    assert (stream.status, stream.body, stream.ended) == (413, b"too large", True)
    assert stream.reset_code == ErrorCodes.NO_ERROR


async def test_each_event_is_seen_before_the_next_and_a_dead_backend_resets_the_stream(front, http2):
    site = await front(responding(CHUNKED_HEAD))
    stream = await (await http2.connect(site)).open(head()).begun()
    (source,) = site.backend.wires
    for event in (b"data: 1\n\n", b"data: 2\n\n"):
        source.send(chunk(event))
        await until(lambda event=event: stream.body.endswith(event))
    source.writer.close()
    assert ((await stream.done()).reset_code, stream.ended) == (ErrorCodes.INTERNAL_ERROR, False)


async def test_a_silent_backend_is_a_504_and_a_stalled_upload_a_408(front, http2, rig):
    site = await front(silent)
    wire = await http2.connect(site)
    waiting = wire.open(head())
    stalled = wire.open(head(method="POST"), end=False)
    bare = wire.open(head(method="HEAD"))
    await until(lambda: len(site.backend.seen) == 3)
    await rig.pass_time(61)
    assert [(await stream.done()).status for stream in (waiting, stalled, bare)] == [504, 408, 504]
    assert (b"idle_s" in waiting.body, bare.body) == (True, b"")


@pytest.mark.parametrize("how", ["reset", "disconnect"])
async def test_a_client_that_leaves_frees_everything(front, http2, rig, how):
    site = await front(silent, backend={"concurrency": 1})
    wire = await http2.connect(site)
    streams = [wire.open(head()) for _ in range(3)]
    await until(lambda: site.backend.seen and site.server.read().queued == 2)
    for stream in streams:
        stream.reset(ErrorCodes.CANCEL) if how == "reset" else wire.transport.close()
    await rig.settled()
    await until(lambda: not any(each.messages for each in site.backend.wires))
    assert site.metric("nearload_requests_total", code="none") == 3


@pytest.mark.parametrize(("method", "status", "runs"), [("GET", 200, 2), ("POST", 502, 1)])
async def test_a_backend_that_closes_a_reused_connection(front, http2, method, status, runs):
    site = await front(lambda request, wire: (hang_up if wire.messages > 1 else echo)(request, wire))
    wire = await http2.connect(site)
    await wire.exchange(head())
    assert ((await wire.exchange(head(method=method))).status, len(site.backend.seen) - 1) == (status, runs)


async def test_each_stream_of_one_connection_is_balanced_by_itself(rig, http2):
    own, theirs = await rig.backend(), await rig.backend()
    a, b = await rig.site("a", own), await rig.site("b", theirs)
    a.plan({"a": 0.5, "b": 0.5}, b)
    wire = await http2.connect(a)
    await asyncio.gather(*(wire.exchange(head()) for _ in range(40)))
    assert (len(own.seen), len(theirs.seen)) == (20, 20)


# Backends that speak HTTP/2.


@pytest.mark.parametrize("version", ["1.0", "1.1"])
async def test_an_http_1_client_reaches_an_http_2_backend(front2, version):
    async def handler(stream):
        await stream.done()
        stream.send_head([(":status", "103"), ("link", "</a>")])
        await stream.respond(bytes(stream.body), 201, [("set-cookie", "a=1"), ("set-cookie", "b=2")], [("sum", "7")])

    site = await front2(handler)
    headers = "X-MiXed: a\r\nConnection: X-Secret\r\nX-Secret: 1\r\nKeep-Alive: 5\r\nTE: gzip\r\n"
    response = await site.exchange(ask("/a%2Fb?q=%27", "PUT", headers, BLOCK, version))
    assert (response.status, response.body, response.all("set-cookie")) == (201, BLOCK, ["a=1", "b=2"])
    assert (response.trailers, len(response.interim)) == (([(b"sum", b"7")], 1) if version == "1.1" else ([], 0))
    seen = site.backend.seen[0]
    assert [seen[name] for name in (":path", ":authority", "x-mixed", "te", "content-length")] == [
        *("/a%2Fb?q=%27", "shop.test", "a", "trailers", str(len(BLOCK)))
    ]
    assert not any(seen[name] for name in ("host", "connection", "x-secret", "keep-alive", "nearload-relay"))


async def test_chunks_and_trailers_reach_an_http_2_backend_over_one_connection(front2):
    site = await front2()
    sent = ask(method="PATCH", headers="Transfer-Encoding: chunked\r\n") + chunk(b"data") + b"0\r\nSum: 1\r\n\r\n"
    assert {response.body for response in await asyncio.gather(*(site.exchange(sent) for _ in range(50)))} == {b"data"}
    assert (site.backend.seen[0].trailers, len(site.backend.wires)) == ([("sum", "1")], 1)


@pytest.mark.parametrize(
    ("method", "status", "stated", "length"),
    [("HEAD", 200, "50", "50"), ("GET", 304, "50", "50"), ("GET", 204, None, None), ("GET", 200, None, "0")],
)
async def test_an_http_2_response_without_a_body_is_framed_for_http_1(front2, method, status, stated, length):
    site = await front2(lambda stream: stream.respond(b"", status, [("content-length", stated)] * bool(stated)))
    wire = await site.connect()
    for _ in range(2):
        response = await wire.exchange(ask(method=method))
        assert (response.status, response.body, response["content-length"]) == (status, b"", length)


@pytest.mark.parametrize(
    ("status", "headers"),
    [
        ("200", [("a", "b\r\n\r\nHTTP/1.1 200 OK")]),
        ("200", [("a b", "c")]),
        ("200 OK\r\nX: y", []),
        ("200", [("content-length", "many")]),
        ("200", [("content-length", "5")]),
        ("200", [("big", "x" * 70_000)]),
    ],
    ids=["value", "name", "status", "length", "short", "too-large"],
)
async def test_a_malformed_http_2_response_is_a_502_and_spares_the_other_streams(front2, status, headers):
    async def handler(stream):
        if stream[":path"] == "/bad":
            stream.send_head([(":status", status), *headers], end=True)

    site = await front2(handler)
    other = asyncio.ensure_future(site.exchange(ask()))
    await until(lambda: site.backend.seen)
    assert (await site.exchange(ask("/bad"))).status == 502
    await site.backend.seen[0].respond()
    assert (await other).body == b"ok"


@pytest.mark.parametrize("how", ["reset", "disconnect", "short"])
async def test_an_http_2_response_that_breaks_off_never_looks_complete(front2, how):
    site = await front2(rig_http2.silent)
    wire = await site.connect()
    wire.send(ask())
    (stream,) = await until(lambda: site.backend.seen)
    stream.send_head([(":status", "200"), *[("content-length", "9")] * (how == "short")])
    response = await wire.response_head()
    await stream.send(b"half", end=how == "short")
    if how != "short":
        stream.reset(ErrorCodes.NO_ERROR) if how == "reset" else stream.wire.transport.close()
    with pytest.raises((ConnectionError, h11.RemoteProtocolError)):
        await wire.finish(response)


async def test_tls_chooses_the_version_on_both_sides(rig, http2, monkeypatch):
    async def resolve(host):
        return ["127.0.0.1"]

    monkeypatch.setattr("node.dataplane.resolver.resolve", resolve)
    files = rig.certificate("shop")
    theirs, ours = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), ssl.create_default_context(cafile=files.ca)
    theirs.load_cert_chain(files.cert, files.key)
    for context in (theirs, ours):
        context.set_alpn_protocols(["http/1.1", "h2"])
    backend = await http2.backend(tls=theirs)
    url, settings = f"https://{server_name('shop')}:{backend.port}", {"ca": files.ca, "protocol": "http2"}
    site = await rig.site("a", url, backend=settings, listen_tls={"cert": files.cert, "key": files.key})
    options = {"ssl": ours, "server_hostname": server_name("shop")}
    for _ in range(2):
        wire = await http2.connect(site, **options)
        assert (await wire.exchange(head(method="PUT"), BLOCK * 3)).body == BLOCK * 3
        for each in (wire, backend.wires[-1]):
            assert each.transport.get_extra_info("ssl_object").selected_alpn_protocol() == "h2"
        site.change()
    assert (backend.seen[0][":scheme"], backend.seen[0]["x-forwarded-proto"]) == ("https", "https")
    site.change(listen_http2=False)
    assert (await site.connect(**options)).writer.get_extra_info("ssl_object").selected_alpn_protocol() == "http/1.1"


async def test_a_backend_of_the_wrong_version_is_named_and_a_reload_mends_it(rig):
    async def greet(reader, writer):
        writer.write(reply(status=400))
        await reader.read()
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", port := rig.ports.take()):
        site = await rig.site("a", f"http://127.0.0.1:{port}", backend={"protocol": "http2"})
        response = await site.exchange(ask())
    assert response.status == 502 and "backend.protocol" in response["proxy-status"]
    await rig.backend(port=port)
    site.change(backend={"protocol": "http1"})
    assert (await site.exchange(ask())).status == 200


async def test_a_websocket_reaches_an_http_2_backend_over_http_1(front):
    switching = b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhello"
    wire = await (await front(responding(switching), backend={"protocol": "http2"})).connect()
    wire.send(ask(headers="Connection: Upgrade\r\nUpgrade: websocket\r\n"))
    assert (await wire.read_until(b"hello")).startswith(b"HTTP/1.1 101")
