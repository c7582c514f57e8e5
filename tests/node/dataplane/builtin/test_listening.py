"""Accepting clients: IPv4 and IPv6, SNI, TLS timeouts, shutdown, and a shortage of file descriptors."""

import asyncio
import datetime
import math
import socket
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from nearload.lab.rig.cluster import NEARLOAD, Cluster, SiteSpec
from nearload.lab.rig.ports import allow_many_sockets
from node.errors import UserError
from tests.node.dataplane.builtin.rig import Held, ask, reply, responding, until
from tests.node.dataplane.builtin.rig_http2 import head

WITH_FEW_FILES = ["sh", "-c", 'ulimit -n 1024 && exec "$@"', "sh"]


def certificate(folder, label, *names):
    """Write a self-signed certificate with the common name `label` and these DNS names, and return its settings."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={label}")
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now, now + datetime.timedelta(1))
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(map(x509.DNSName, names)), critical=False)
    pem, path = serialization.Encoding.PEM, folder / f"{label}.pem"
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(secret + builder.sign(key, hashes.SHA256()).public_bytes(pem))
    return {"cert": path, "key": path}


def unverified():
    """A client's TLS context that accepts any certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2", "http/1.1"])
    return context


async def test_the_wildcard_of_ipv6_takes_ipv4_and_shows_and_trusts_it_as_such(rig):
    backend, port, relay_port = await rig.backend(), rig.ports.take(), rig.ports.take()
    config = {"listen": f"[::]:{port}", "relay_listen": f"[::]:{relay_port}", "relay_advertise": "a.test:1"}
    await rig.site("a", backend, insecure=True, trusted_proxies=["127.0.0.0/8"], **config)
    wire = await rig.connect(("127.0.0.1", port))
    assert (await wire.exchange(b"GET / HTTP/1.0\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n")).status == 200
    assert (backend.seen[0]["x-forwarded-for"], backend.seen[0]["host"]) == (
        "192.0.2.1, 127.0.0.1",
        f"127.0.0.1:{port}",
    )
    assert (await (await rig.connect(("127.0.0.1", relay_port))).exchange(ask())).status == 421


async def test_an_accepted_connection_sends_small_writes_at_once(rig, tmp_path):
    site = await rig.site("a", listen_tls=certificate(tmp_path, "a"))
    await site.connect(ssl=unverified())
    (accepted,) = await until(lambda: site._users.connections)
    assert accepted.transport.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_sni_chooses_the_certificate_and_a_reload_changes_the_choice(rig, http2, tmp_path):
    async def shown(name):
        tls = (await site.connect(ssl=unverified(), server_hostname=name)).writer.get_extra_info("ssl_object")
        assert tls.selected_alpn_protocol() == "h2"
        return x509.load_der_x509_certificate(tls.getpeercert(True)).subject.rfc4514_string().removeprefix("CN=")

    others = [
        certificate(tmp_path, "wild", "*.shop.test"),
        certificate(tmp_path, "exact", "API.shop.test", "blog.test"),
        certificate(tmp_path, "old.test"),
    ]
    default = certificate(tmp_path, "default", "www.shop.test")
    site = await rig.front(None, relayed=False, listen_tls={**default, "others": others})
    wanted = {
        "default": ["www.shop.test", "shop.test", "a.b.shop.test", "unknown.test", "127.0.0.1"],
        "wild": ["a.shop.test", "B.Shop.Test."],
        "exact": ["api.shop.test", "blog.test"],
        "old.test": ["old.test"],
    }
    for label, names in wanted.items():
        assert [await shown(name) for name in names] == [label] * len(names)
    wire = await http2.connect(site, ssl=unverified(), server_hostname="blog.test")
    assert (await wire.exchange(head())).status == 200

    site.change(listen_tls={"others": [certificate(tmp_path, "new", "blog.test")]})
    with pytest.raises(UserError, match=r"listen_tls\.others\.1: cannot load .*none\.pem"):
        site.change(listen_tls={"others": [others[0], {"cert": tmp_path / "none.pem", "key": default["key"]}]})
    assert [await shown(name) for name in ("blog.test", "a.shop.test")] == ["new", "default"]


async def test_a_handshake_that_never_ends_is_cut_after_header_s(rig, tmp_path):
    site = await rig.site("a", listen_tls=certificate(tmp_path, "a"))
    wire = await site.connect()
    wire.send(b"\x16\x03\x01")
    await until(lambda: min(site._users._opening.values(), default=math.inf) < math.inf)  # its timeout has started
    await rig.pass_time(11)
    await wire.closed()


@pytest.mark.parametrize("pause_s", [36, 61])
async def test_only_idle_s_limits_a_tls_client_that_pauses_in_its_last_response(rig, tmp_path, monkeypatch, pause_s):
    loop, timers, body = asyncio.get_running_loop(), [], b"x" * 60_000

    def call_later(delay, *arguments, real=loop.call_later, **options):
        timers.append((delay, arguments, real(delay, *arguments, **options)))
        return timers[-1][2]

    def read_all():
        with client.makefile("rb") as file:
            return file.read()

    site = await rig.front(responding(reply(body)), relayed=False, listen_tls=certificate(tmp_path, "a"))
    with socket.socket() as plain:
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
        plain.connect(site.config.listen)
        with await asyncio.to_thread(unverified().wrap_socket, plain) as client:
            (accepted,) = await until(lambda: site._users.connections)
            accepted.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2048)
            monkeypatch.setattr(loop, "call_later", call_later)
            client.sendall(ask(headers="Connection: close\r\n"))
            await until(lambda: accepted.closing_at)
            # The TLS layer keeps its own time, so its timers that the pause outlasts are fired here.
            of_tls = [each for each in timers if "SSLProtocol" in repr(each[1])]
            assert of_tls
            for delay, (callback, *arguments), handle in of_tls:
                if delay < pause_s and not handle.cancelled():
                    callback(*arguments)
            await rig.pass_time(pause_s)
            received = await asyncio.gather(asyncio.to_thread(read_all), return_exceptions=True)
    assert (isinstance(received[0], bytes) and received[0].endswith(body)) == (pause_s < 60)


@pytest.mark.parametrize("tls", [False, True])
async def test_a_stop_serves_connections_that_have_not_sent_their_first_request(rig, virtual_time, tmp_path, tls):
    config = {"listen_tls": certificate(tmp_path, "a")} if tls else {}
    site = await rig.front(None, relayed=False, timeouts={"drain_s": 20}, **config)
    accepted, silent = await site.connect(), await site.connect()
    in_backlog = socket.create_connection(site.config.listen)
    stopping = asyncio.ensure_future(site.stop())
    await asyncio.sleep(0)
    await rig.pass_time(1)
    for wire in (accepted, await rig.connect((), sock=in_backlog)):
        if tls:
            await wire.writer.start_tls(unverified())
        response = await wire.exchange(ask())
        assert (response.status, response["connection"]) == (200, "close")
    await rig.pass_time(10)
    await silent.closed()
    await stopping


async def test_clients_beyond_the_file_limit_wait_and_idle_ones_make_way(front, rig, virtual_time, monkeypatch, caplog):
    monkeypatch.setattr("node.dataplane.builtin.forwarder.open_files_limit", lambda: 64)
    held = Held()
    site = await front(held)
    assert "the limit of 64 open files is too low for limits.connections = 10000" in caplog.text
    wires = [await site.connect() for _ in range(100)]
    responses = asyncio.gather(*(wire.exchange(ask(method="POST")) for wire in wires))
    await until(lambda: len(site.backend.seen) > 10)
    assert site.metric("nearload_connections", listener="users") + len(site.backend.wires) <= 48
    held.release()
    await rig.pass_time_until(responses.done, step_s=0.1)
    assert {response.status for response in await responses} == {200}


@pytest.mark.system
async def test_a_daemon_with_1024_files_serves_1100_clients(rig, monkeypatch):
    async def client():
        wire = await rig.connect(address)
        response = await wire.exchange(ask(method="POST"))
        if response["connection"] == "close":
            wire.writer.close()
        return response.status

    allow_many_sockets()
    held = Held()
    backend = await rig.backend(held)
    monkeypatch.setattr("nearload.lab.rig.cluster.NEARLOAD", [*WITH_FEW_FILES, *NEARLOAD])
    timeouts = dict.fromkeys(("connect_s", "header_s", "queue_s"), 60)  # the daemon runs on real time
    with Cluster([SiteSpec("a", urls=[backend.url], config={"timeouts": timeouts})]) as cluster:
        site = cluster["a"]
        address = site.config["listen"].split(":")
        responses = asyncio.gather(*(client() for _ in range(1100)))
        await until(lambda: len(backend.seen) > 200 and len(rig.wires) == 1100)
        assert site.status()["in_flight"] > 200
        held.release()
        assert await responses == [200] * 1100
        assert "1024 open files is too low" in site.log() and "is out" not in site.log()
        for wire in rig.wires:
            wire.writer.close()
        await asyncio.sleep(0)
