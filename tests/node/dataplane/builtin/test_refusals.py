"""Requests that must not pass, and the limits on clients."""

import asyncio
import contextlib

import pytest

from tests.node.dataplane.builtin.rig import ask, silent, until

pytestmark = pytest.mark.usefixtures("virtual_time")

POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
REFUSED = {
    POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n": 400,
    POST + b"Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n": 400,
    POST + b"Transfer-Encoding:\r\nContent-Length: 0\r\n\r\n": 400,
    POST + b"Content-Length: 0\r\nContent-Length: 5\r\n\r\n": 400,
    POST + b"Content-Length: 0, 0\r\n\r\n": 400,
    POST + b"Content-Length: +0\r\n\r\n": 400,
    POST + b"Content-Length: -1\r\n\r\n": 400,
    POST + b"Content-Length: " + b"0" * 5000 + b"\r\n\r\n": 400,
    POST + b"Content-Length : 0\r\n\r\n": 400,
    POST + b"Transfer-Encoding: chunked, identity\r\n\r\n": 400,
    POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n": 501,
    POST + b"Folded: a\r\n b\r\n\r\n": 400,
    POST + b"Bare: a\nContent-Length: 5\r\n\r\n": 400,
    POST + b"Bare: a\rb\r\n\r\n": 400,
    POST + b"Nul: a\x00b\r\n\r\n": 400,
    POST + b": nameless\r\n\r\n": 400,
    POST + b"Host: a\r\n\r\n": 400,
    b"GET / HTTP/1.1\r\n\r\n": 400,
    **{
        b"GET / HTTP/1.1\r\nHost: %b\r\n\r\n" % host: 400
        for host in (b"a b/c@d", b"a/b", b"a:b", b"a:1:2", b"[::1", b"a\\b")
    },
    b"GET http://a:b/ HTTP/1.1\r\nHost: a\r\n\r\n": 400,
    CHUNKED + b"1 \r\na\r\n0\r\n\r\n": 400,
    CHUNKED + b"1\r\na\n0\r\n\r\n": 400,
    b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n": 400,
    b"GET /a b HTTP/1.1\r\nHost: a\r\n\r\n": 400,
    b"GET relative HTTP/1.1\r\nHost: a\r\n\r\n": 400,
    b"GET http://user@host/ HTTP/1.1\r\nHost: a\r\n\r\n": 400,
    b"GET / HTTP/2.0\r\nHost: a\r\n\r\n": 505,
    CHUNKED + b"zz\r\n": 400,
    CHUNKED + b"0x1\r\na\r\n0\r\n\r\n": 400,
    CHUNKED + b"1\na\r\n0\r\n\r\n": 400,
    CHUNKED + b"1;a\nb\r\na\r\n0\r\n\r\n": 400,
    CHUNKED + b"1\r\nabc0\r\n\r\n": 400,
    CHUNKED + b"10000000000000001\r\na\r\n0\r\n\r\n": 400,
    CHUNKED + b"0\r\nGET /x HTTP/1.1\r\n\r\n": 400,
}


async def test_ambiguous_requests_are_refused_and_nothing_after_them_is_read(front):
    site = await front()
    for sent, status in REFUSED.items():
        wire = await site.connect()
        response = await wire.exchange(sent + ask("/smuggled"))
        assert (response.status, response["connection"], await wire.rest()) == (status, "close", b""), sent
        assert response["proxy-status"].startswith('"warsaw"; error=http_request_error; details="')
        assert response["date"].endswith(" GMT")
    assert site.backend.accepted == 0
    assert site.metric("nearload_errors_total") == site.metric("nearload_requests_total") == len(REFUSED)


async def test_a_later_minor_version_is_served_as_1_1(front):
    site = await front()
    wire = await site.connect()
    assert [(await wire.exchange(ask(version=version))).status for version in ("1.2", "1.9")] == [200, 200]
    assert site.backend.seen[0]["via"].startswith("1.1 warsaw")


async def test_a_bad_chunk_later_on_leaves_the_backend_with_a_broken_request(front):
    site = await front()
    wire = await site.connect()
    wire.send(CHUNKED + b"1\r\na\r\n")
    await until(lambda: site.backend.seen)
    assert (await wire.exchange(b"oops\r\n" + ask("/smuggled"))).status == 400
    await until(lambda: not site.backend.wires)
    assert [seen.body for seen in site.backend.seen] == [b""]


@pytest.mark.parametrize(
    ("start", "status"),
    [
        (b"GET /" + b"a" * 16_384, 414),
        (ask("/" + "a" * 16_384), 414),
        (POST + b"Cookie: " + b"a" * 65_536, 431),
        (ask(headers="A: b\r\n" * 11_000), 431),
        (b"\x16\x03\x01\x02\x00", 400),
        (b"GET / HTTP/1.1\nHost: a\n\n", 400),
        (CHUNKED + b"1;" + b"a" * 5000, 400),
        (CHUNKED + b"0\r\nA: " + b"a" * 20_000, 400),
    ],
    ids=["target", "whole-target", "header", "headers", "tls", "bare-lf", "chunk-line", "trailers"],
)
async def test_what_cannot_end_well_is_refused_without_waiting_for_its_end(front, start, status):
    site = await front(timeouts={"header_s": 100})
    assert (await site.exchange(start)).status == status


async def test_a_dripped_head_times_out_however_steadily_it_drips(front, rig):
    site = await front()

    async def drip(start, drop):
        wire = await site.connect()
        wire.send(start)
        reading = asyncio.ensure_future(wire.read())
        while not reading.done():
            await wire.send_slowly(drop)
            await rig.pass_time(0.5)
        with contextlib.suppress(ConnectionError):
            return (await reading)[:12]

    head, empty_lines, nothing = await drip(POST, b"a"), await drip(b"", b"\r\n"), await drip(b"", b"")
    assert (head, empty_lines or b"", nothing) == (b"HTTP/1.1 408", b"", b"")


async def test_an_idle_connection_is_closed_and_a_stalled_upload_is_the_clients_fault(front, rig):
    site = await front()
    idle = await site.connect()
    assert (await idle.exchange(ask())).status == 200
    site.backend.handler = silent
    stalled = asyncio.ensure_future(site.exchange(ask(method="POST", body=b"abc")[:-1]))
    await until(lambda: len(site.backend.seen) == 2)
    await rig.pass_time(76)
    assert (await stalled).status == 408
    assert await idle.rest() == b""


async def test_connections_beyond_the_limit_are_told_so(rig):
    site = await rig.site("a", await rig.backend(), limits={"connections": 2})
    first, second = await site.connect(), await site.connect()
    refusal = await site.exchange(ask())
    assert (refusal.status, refusal["retry-after"]) == (503, "1")
    assert "connection_limit_reached" in refusal["proxy-status"]
    first.writer.close()
    await until(lambda: site.metric("nearload_connections") == 1)
    assert (await site.exchange(ask())).status == (await second.exchange(ask())).status == 200


async def test_a_site_that_is_its_own_backend_notices(rig):
    address = rig.ports.address()
    site = await rig.site("a", f"http://{address}", listen=address)
    response = await site.exchange(ask())
    assert (response.status, site.read().arrivals) == (502, 4)
    assert "proxy_loop_detected" in response["proxy-status"]
