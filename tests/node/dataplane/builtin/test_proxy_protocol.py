"""The PROXY protocol, with which a TCP balancer in front of the forwarder names the real client."""

import asyncio
import contextlib
import ipaddress
import random
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearload.lab.rig.ports import accepts
from nearload.lab.rig.processes import Process
from node.dataplane.builtin.http import proxy_protocol
from tests.node.dataplane.builtin.rig import ask, until
from tests.node.dataplane.builtin.rig_http2 import Wire as Http2Wire
from tests.node.dataplane.builtin.rig_http2 import head
from tests.node.dataplane.builtin.test_framing import damaged
from tests.node.dataplane.builtin.test_listening import certificate, unverified
from tests.node.dataplane.haproxy.rig import PROGRAM

SIGNATURE = bytes.fromhex("0d0a0d0a000d0a515549540a")
BEHIND = {"proxy_protocol": True, "trusted_proxies": ["127.0.0.1"]}
PORTS = st.integers(0, 65535)


def v1(client, dialled="192.0.2.80", ports=(1234, 443)):
    return f"PROXY TCP{ipaddress.ip_address(client).version} {client} {dialled} {ports[0]} {ports[1]}\r\n".encode()


def v2(client, dialled="192.0.2.80", ports=(1234, 443), extensions=b""):
    client, dialled = ipaddress.ip_address(client), ipaddress.ip_address(dialled)
    return framed(
        0x21,
        0x11 if client.version == 4 else 0x21,
        client.packed + dialled.packed + struct.pack("!HH", *ports) + extensions,
    )


def framed(command, family, rest=b""):
    return SIGNATURE + struct.pack("!BBH", command, family, len(rest)) + rest


@given(
    st.sampled_from([4, 6]).flatmap(lambda version: st.tuples(*[st.ip_addresses(v=version)] * 2)),
    st.tuples(PORTS, PORTS),
    st.binary(max_size=20),
)
def test_a_header_is_read_whole_and_no_further(ips, ports, more):
    ends = tuple((str(getattr(ip, "ipv4_mapped", None) or ip), port) for ip, port in zip(ips, ports, strict=True))
    for header in (v1(*ips, ports), v2(*ips, ports, more)):
        assert proxy_protocol.parse(header + more) == (len(header), ends)
        assert {proxy_protocol.parse(header[:size]) for size in range(len(header))} == {None}


def test_a_damaged_header_is_refused_or_names_addresses_and_is_parsed_alike_in_pieces():
    def outcome(data):
        try:
            return proxy_protocol.parse(data)
        except ValueError:
            return "refused"

    rng, accepted = random.Random(7), 0
    for _ in range(3000):
        data = damaged(rng, rng.choice([v1("192.0.2.1"), v1("2001:db8::1", "::1"), v2("192.0.2.1")])) + ask()
        whole = outcome(data)
        assert outcome(data[: rng.randrange(len(data))]) in (None, whole), data
        if whole not in (None, "refused") and whole.endpoints:
            accepted += 1
            assert whole.size <= len(data) and all(end.ip and end.port < 65536 for end in whole.endpoints), data
    assert accepted > 50


async def test_the_header_names_the_client_however_it_is_split(front):
    site = await front()
    site.change(**BEHIND)
    for header, client in (
        (v1("192.0.2.1"), "192.0.2.1"),
        (v1("2001:DB8::1", "::1"), "2001:db8::1"),
        (v2("::ffff:192.0.2.1", "::1", extensions=b"\x04\x00\x02\0\0"), "192.0.2.1"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (framed(0x20, 0), "127.0.0.1"),
        (framed(0x21, 0x31, bytes(216)), "127.0.0.1"),
    ):
        for pieces in ([header + ask()], [bytes([byte]) for byte in header] + [ask()]):
            wire = await site.connect()
            await wire.send_slowly(*pieces)
            assert ((await wire.response()).status, site.backend.seen[-1]["x-forwarded-for"]) == (200, client)
    # The client is not trusted for coming through a balancer that is.
    await site.exchange(v2("192.0.2.1") + b"GET / HTTP/1.0\r\nX-Forwarded-For: 10.0.0.1\r\n\r\n")
    assert (site.backend.seen[-1]["x-forwarded-for"], site.backend.seen[-1]["host"]) == ("192.0.2.1", "192.0.2.80:443")


async def test_anything_else_is_closed_without_a_response(rig, caplog):
    async def reply_to(sent, source="127.0.0.1"):
        wire = await site.connect(local_addr=(source, 0))
        wire.send(sent)
        with contextlib.suppress(ConnectionResetError):
            return await wire.read()
        return b""

    site = await rig.front(None, relayed=False, **BEHIND, timeouts={"header_s": 100})
    assert await reply_to(v1("192.0.2.1") + ask(), "127.0.0.7") == await reply_to(ask(), "127.0.0.7") == b""
    for sent in (
        ask(),
        b"PROXY " + b"a" * 101,
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n",
        b"PROXY TCP4 ::1 ::1 1 2\r\n",
        b"PROXY TCP4 192.0.2.01 192.0.2.2 1 2\r\n",
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 65536\r\n",
        framed(0x31, 0x11, bytes(12)),
        framed(0x21, 0x12, bytes(12)),
        framed(0x21, 0x21, bytes(12)),
        framed(0x21, 0x11, bytes(20_000))[:16],
    ):
        assert await reply_to(sent) == b"", sent
    assert (await reply_to(v1("192.0.2.1") * 2 + ask())).startswith(b"HTTP/1.1 400")
    assert caplog.messages == [
        "proxy_protocol: a connection from 127.0.0.7 was closed, because it is not in trusted_proxies"
    ]
    site.change(proxy_protocol=False)
    assert (await reply_to(v1("192.0.2.1") + ask())).startswith(b"HTTP/1.1 400")
    assert site.backend.seen == []


async def test_a_header_must_come_within_header_s(rig):
    site = await rig.site("a", **BEHIND)
    wires = [await site.connect(), await site.connect()]
    await wires[0].send_slowly(b"PROXY TCP4")
    await until(lambda: len(site._users._opening) == 2)
    await rig.pass_time(11)
    for wire in wires:
        await wire.closed()


@pytest.mark.skipif(not PROGRAM, reason="needs haproxy")
async def test_behind_a_real_haproxy_in_each_version_with_and_without_tls(rig, http2, tmp_path):
    backend = await rig.backend()
    text = "defaults\n mode tcp\n timeout client 1m\n timeout server 1m\n timeout connect 1m\n"
    frontends = []
    for config in ({}, {"listen_tls": certificate(tmp_path, "a")}):
        site = await rig.site("a", backend, **BEHIND, **config)
        for option in ("send-proxy", "send-proxy-v2 proxy-v2-options crc32c"):
            frontends.append((port := rig.ports.take(), unverified() if config else None))
            text += f"listen p{port}\n bind 127.0.0.1:{port}\n server s {site.config.listen} {option}\n"
    (tmp_path / "front.cfg").write_text("global\n maxconn 50\n" + text)
    with Process([PROGRAM, "-db", "-f", tmp_path / "front.cfg"], tmp_path / "front.log") as haproxy:
        haproxy.wait_for(lambda: accepts(frontends[-1][0]))
        for port, tls in frontends:
            options = {"local_addr": ("127.0.0.7", 0), "ssl": tls}
            assert (await (await rig.connect(("127.0.0.1", port), **options)).exchange(ask())).status == 200
            _, wire = await asyncio.get_running_loop().create_connection(Http2Wire, "127.0.0.1", port, **options)
            http2.wires.append(wire)
            assert (await wire.exchange(head())).status == 200
    assert [seen["x-forwarded-for"] for seen in backend.seen] == ["127.0.0.7"] * 8
