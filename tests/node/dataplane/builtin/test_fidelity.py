"""HTTP/1 on both sides, locally and across a relay: what passes unchanged, what is dropped, and what is added."""

import gzip
import re

import h11
import pytest

from tests.node.dataplane.builtin.rig import CHUNKED_HEAD, ask, chunk, echo, reply, responding

pytestmark = pytest.mark.usefixtures("virtual_time")

TARGETS = ["/a%3Ab%2Fc?q=%27%21", "//a/./../b;c=d?", "/%zz?a=[1]&b={|}#part", "/" + "x" * 16_000]
HOSTS = ["Shop.Test:8443", "[::1]:80", "under_score", "xn--bcher-kva.example.", ""]


async def test_target_and_host_arrive_byte_for_byte(front):
    site = await front()
    for target in TARGETS:
        for host in HOSTS:
            assert (await site.exchange(f"GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())).status == 200
            seen = site.backend.seen[-1]
            assert (seen.head.target, seen.all("host")) == (target.encode(), [host])


async def test_any_method_passes(front):
    site = await front()
    for method in ("PATCH", "PROPFIND", "BAN", "version-control"):
        assert (await site.exchange(ask(method=method, body=b"x"))).body == b"x"
        assert site.backend.seen[-1].head.method == method.encode()
    assert (await site.exchange(ask("*", "OPTIONS"))).status == 200


async def test_compressed_bodies_are_never_inflated(front):
    packed = gzip.compress(b"a" * 1_000_000)
    site = await front(responding(reply(packed, headers="Content-Encoding: gzip\r\n")))
    response = await site.exchange(ask(method="POST", headers="Content-Encoding: gzip\r\n", body=packed))
    assert (response.body, response["content-encoding"]) == (packed, "gzip")
    assert (site.backend.seen[0].body, site.backend.seen[0]["content-encoding"]) == (packed, "gzip")


async def test_cookies_keep_their_lines_and_stay_with_their_client(front):
    cookies = ["z=1; Expires=Wed, 21 Oct 2037 07:28:00 GMT", "a=2", "m=\xe9"]
    site = await front(responding(reply(headers="".join(f"Set-Cookie: {each}\r\n" for each in cookies))))
    assert (await site.exchange(ask(headers="Cookie: mine=1\r\n"))).all("set-cookie") == cookies
    site.backend.handler = echo
    assert (await site.exchange(ask()))["set-cookie"] is None
    assert site.backend.seen[1]["cookie"] is None


async def test_only_the_forwarding_headers_are_added(front):
    site = await front()
    response = await site.exchange(ask(method="POST", headers="x-MiXed: a\r\nEmpty:\r\nx-MiXed: b\r\n", body=b"1"))
    seen = site.backend.seen[0]
    assert seen.head.headers.raw_items()[:4] == [
        (b"Host", b"shop.test"),
        (b"x-MiXed", b"a"),
        (b"Empty", b""),
        (b"x-MiXed", b"b"),
    ]
    added = {b"content-length", b"via", b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host"}
    assert {name for name, _ in list(seen.head.headers)[4:]} == added
    assert [name for name, _ in response.head.headers] == [b"content-length", b"server-timing"]
    assert response.head.reason == b"Whatever"


async def test_hop_by_hop_headers_are_dropped_both_ways(front):
    hop = "Connection: X-Secret,\tkeep-alive\r\nX-Secret: 1\r\nKeep-Alive: timeout=5\r\nProxy-Connection: a\r\n"
    site = await front(responding(reply(headers=hop + "Proxy-Authenticate: Basic\r\nUpgrade: h2\r\n")))
    response = await site.exchange(ask(headers=hop + "TE: trailers\r\nProxy-Authorization: Basic eA==\r\n"))
    for message in (response, site.backend.seen[0]):
        assert not [name for name, _ in message.head.headers if re.search(b"secret|^proxy|^te$|alive|conn|upg", name)]


async def test_connection_cannot_remove_the_framing_or_the_clients_address(front):
    site = await front()
    inner = ask("/smuggled")
    headers = "Connection: Content-Length, Host, X-Forwarded-For\r\n"
    assert (await site.exchange(ask(method="POST", headers=headers, body=inner))).body == inner
    assert [seen["x-forwarded-for"] for seen in site.backend.seen] == ["127.0.0.1"]


CLAIMS = (
    "X-Forwarded-For: 203.0.113.9\r\nX_Forwarded_For: 203.0.113.9\r\nX-Forwarded-Proto: https\r\n"
    "X-Forwarded-Host: bank.test\r\nForwarded: for=203.0.113.9\r\nVia: 1.1 edge\r\n"
)


async def test_the_real_client_is_named(front):
    site = await front()
    wire = await site.connect(local_addr=("127.0.0.7", 0))
    await wire.exchange(ask(headers=CLAIMS))
    seen = site.backend.seen[0]
    assert [seen[f"x-forwarded-{part}"] for part in ("for", "proto", "host")] == ["127.0.0.7", "http", "shop.test"]
    assert seen["forwarded"] is None and seen["x_forwarded_for"] is None
    assert seen["via"] == "1.1 edge, 1.1 warsaw" + (", 1.1 paris" if site.server is not site else "")


async def test_a_trusted_proxy_speaks_for_its_client(front):
    site = await front(trusted_proxies=["127.0.0.0/30"])
    await site.exchange(ask(headers=CLAIMS))
    seen = site.backend.seen[0]
    assert seen["x-forwarded-for"] == "203.0.113.9, 127.0.0.1"
    assert (seen["x-forwarded-proto"], seen["x-forwarded-host"]) == ("https", "bank.test")
    assert seen["forwarded"] == "for=203.0.113.9"


async def test_our_own_headers_are_never_taken_from_users_or_backends(front):
    forged = "Nearload-Refused: queue_full\r\nnearload-present: 9999\r\nNEARLOAD-COST: 500\r\nNearload-From: x\r\n"
    site = await front(responding(reply(headers=forged)))
    response = await site.exchange(ask(headers=forged + "Nearload-Relay: 1\r\n"))
    assert response.status == 200
    for message in (response, *site.backend.seen):
        assert not [name for name, _ in message.head.headers if name.startswith(b"nearload")]
    assert (site.read().demand, site.server.read().service.work) == (1, 1)


@pytest.mark.parametrize(
    ("method", "sent", "length"),
    [
        ("HEAD", b"HTTP/1.1 200 OK\r\nContent-Length: 50\r\n\r\n", "50"),
        ("HEAD", CHUNKED_HEAD, None),
        ("GET", b"HTTP/1.1 204 No Content\r\n\r\n", None),
        ("GET", b"HTTP/1.1 304\r\nContent-Length: 50\r\n\r\n", "50"),
        ("GET", b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", "0"),
    ],
    ids=["head", "head-chunked", "204", "304", "empty"],
)
async def test_responses_without_a_body_leave_both_connections_reusable(front, method, sent, length):
    site = await front(responding(sent))
    wire = await site.connect()
    for _ in range(3):
        response = await wire.exchange(ask(method=method))
        assert (response.status, response.body, response["content-length"]) == (int(sent[9:12]), b"", length)
    assert site.backend.accepted == 1


async def test_interim_responses_reach_only_clients_that_know_them(front):
    site = await front(responding(b"HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 102 Wait\r\n\r\n" + reply()))
    response = await site.exchange(ask())
    assert [(each.status, each["link"]) for each in response.interim] == [(103, "</a>"), (102, None)]
    old = await site.exchange(ask(version="1.0"))
    assert (response.body, old.body, old.interim) == (b"ok", b"ok", [])


async def test_an_http_1_0_client(front):
    site = await front()
    wire = await site.connect()
    for _ in range(2):
        assert (await wire.exchange(b"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n"))["connection"] == "keep-alive"
    assert site.backend.seen[0]["host"] == str(site.config.listen)
    site.backend.handler = responding(CHUNKED_HEAD + chunk(b"one") + chunk(b"two") + chunk(b""))
    response = await wire.exchange(ask(version="1.0", headers="Connection: keep-alive\r\n"))
    assert (response.body, response["transfer-encoding"], response["connection"]) == (b"onetwo", None, "close")


async def test_an_http_1_0_backend_that_ends_its_body_by_closing(front):
    site = await front(responding(b"HTTP/1.0 200 OK\r\n\r\n" + b"x" * 300_000, close=True))
    wire = await site.connect()
    for _ in range(2):
        assert (await wire.exchange(ask())).body == b"x" * 300_000


async def test_trailers_pass_both_ways_without_what_could_mislead(front):
    tail = chunk(b"data") + b"0\r\nChecksum: 7\r\nNearload-Cost: 9\r\nConnection: close\r\n\r\n"
    site = await front(responding(CHUNKED_HEAD + tail))
    response = await site.exchange(ask(method="PATCH", headers="Transfer-Encoding: Chunked\r\n") + tail)
    for message in (response, site.backend.seen[0]):
        assert (message.body, message.trailers, message["checksum"]) == (b"data", [(b"checksum", b"7")], None)


async def test_pipelined_requests_get_responses_in_order(front):
    site = await front()
    wire = await site.connect()
    bodies = [b"%d" % number * 200 for number in range(300)]
    wire.send(b"\r\n".join(ask(method="POST", body=body) for body in bodies) + ask(headers="Connection: close\r\n"))
    wire.send(ask("/after-close"))
    assert [(await wire.response()).body for _ in range(301)] == [*bodies, b"ok"]
    assert await wire.rest() == b""
    assert len(site.backend.seen) == 301


async def test_a_large_cookie_passes(front):
    site = await front()
    assert (await site.exchange(ask(headers=f"Cookie: {'c' * 12_288}\r\n"))).status == 200
    nearly_the_limit = "c" * (65_536 - len(ask(headers="Cookie: \r\n")))
    assert (await site.exchange(ask(headers=f"Cookie: {nearly_the_limit}\r\n"))).status == 200
    assert [len(seen["cookie"]) for seen in site.backend.seen] == [12_288, len(nearly_the_limit)]


async def test_an_h2c_offer_is_served_as_plain_http(front):
    site = await front()
    wire = await site.connect()
    offer = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    for body in (b"small", b"b" * 400_000):
        assert (await wire.exchange(ask(method="POST", headers=offer, body=body))).body == body
    assert not any(seen["upgrade"] or seen["http2-settings"] for seen in site.backend.seen)


async def test_the_target_never_decides_what_is_dialled(front, rig):
    site, bystander = await front(), await rig.backend()
    authority = bystander.url.removeprefix("http://")
    for target, path in ((f"{bystander.url}/a?b", b"/a?b"), (f"HTTP://{authority}?b", b"/?b")):
        assert (await site.exchange(ask(target))).status == 200
        assert (site.backend.seen[-1].head.target, site.backend.seen[-1]["host"]) == (path, authority)
    refusal = await site.exchange(ask(authority, "CONNECT"))
    assert (refusal.status, refusal["connection"]) == (501, "close")
    assert bystander.accepted == 0


async def test_server_timing_names_the_site_and_can_be_turned_off(front):
    site = await front(responding(reply(headers="Server-Timing: db;dur=3\r\n")))
    theirs, ours = (await site.exchange(ask())).all("server-timing")
    assert theirs == "db;dur=3"
    assert re.fullmatch(rf'site;desc="{site.server.name}", travel;dur=[\d.]+, wait;dur=0.0', ours)
    site.change(server_timing=False)
    assert (await site.exchange(ask())).all("server-timing") == [theirs]


async def test_bytes_after_a_response_never_reach_another_client(front):
    site = await front(responding(reply(b"first") + reply(b"poison")))
    assert (await site.exchange(ask())).body == b"first"
    site.backend.handler = echo
    assert (await site.exchange(ask())).body == b"ok"


@pytest.mark.parametrize(
    "sent",
    [
        b"SSH-2.0-OpenSSH\r\n",
        reply(headers="Content-Length: 3\r\n"),
        reply(headers="Transfer-Encoding: chunked\r\n"),
        reply(headers="Bad Name: 1\r\n"),
        reply(headers=f"Big: {'x' * 70_000}\r\n"),
        CHUNKED_HEAD + b"zz\r\n",
        b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
    ],
    ids=["not-http", "two-lengths", "length-and-chunks", "bad-name", "too-large", "bad-chunk", "unasked-101"],
)
async def test_a_malformed_response_becomes_a_502(front, sent):
    response = await (await front(responding(sent))).exchange(ask())
    assert response.status == 502
    assert re.search("error=http_(protocol_error|response_header_section_size)", response["proxy-status"])


@pytest.mark.parametrize("version", ["1.1", "1.0"])
@pytest.mark.parametrize(
    "start",
    [reply(b"x" * 100)[:-50], CHUNKED_HEAD + chunk(b"x" * 50), b"HTTP/1.0 200 OK\r\n\r\nxxx"],
    ids=["sized", "chunked", "until-close"],
)
async def test_a_backend_that_dies_mid_body_never_looks_like_a_clean_end(front, start, version):
    site = await front(responding(start))
    wire = await site.connect()
    wire.send(ask(version=version))
    response = await wire.response_head()
    (backend_wire,) = site.backend.wires
    backend_wire.reset() if start.startswith(b"HTTP/1.0") else backend_wire.writer.close()
    with pytest.raises((ConnectionError, h11.RemoteProtocolError)):
        await wire.finish(response)
    assert site.metric("nearload_errors_total", reason="http_response_incomplete") == 1
