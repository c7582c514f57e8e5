"""How backends are addressed: names with several addresses, Unix sockets, and TLS by address."""

import asyncio
import shutil
import socket
import ssl
import subprocess
import tempfile
import threading
from pathlib import Path

import pytest

from node.dataplane import resolver
from node.tls.credentials import server_name
from tests.node.dataplane.builtin.rig import ask, reply, until
from tests.node.dataplane.builtin.rig_http2 import Wire as Http2Wire

pytestmark = pytest.mark.usefixtures("virtual_time")

POST = ask(method="POST", body=b"pay")
IPS = ["127.0.0.1", "127.0.0.2", "127.0.0.3"]


@pytest.fixture
def dns(monkeypatch):
    """A list that a test fills with the addresses to which every name resolves."""
    addresses = []

    async def resolve(host):
        return list(addresses)

    monkeypatch.setattr("node.dataplane.resolver.resolve", resolve)
    return addresses


async def served(site, backends, count):
    """Send `count` requests, and return how many each backend got."""
    for backend in backends:
        backend.seen.clear()
    wire = await site.connect()
    assert {(await wire.exchange(POST)).status for _ in range(count)} == {200}
    return [len(backend.seen) for backend in backends]


def listed(site):
    families = [family for family in site.collect() if family.name == "nearload_backend_up"]
    return {sample.labels["backend"]: sample.value for sample in families[0].samples}


async def resolved(rig, site, count):
    await rig.pass_time(2.1)
    await until(lambda: len(listed(site)) == count)


async def test_each_address_of_a_name_is_a_backend_and_they_follow_dns(front, rig, dns):
    port = rig.ports.take()
    backends, url = [await rig.backend(host=ip, port=port) for ip in IPS], f"http://app.test:{port}"
    dns[:] = IPS
    site = await front(url)
    await resolved(rig, site.server, 3)
    assert await served(site, backends, 9) == [3, 3, 3]

    await backends[0].stop()
    await served(site, backends, 9)
    assert listed(site.server) == {f"{url} ({ip})": ip != IPS[0] for ip in IPS}
    assert site.server.read().health == pytest.approx(2 / 3)

    dns[:] = IPS[2:]
    await resolved(rig, site.server, 1)
    assert (await served(site, backends, 3), listed(site.server)) == ([0, 0, 3], {url: 1})
    await until(lambda: not backends[1].wires)
    dns[:] = IPS[:0:-1]
    await resolved(rig, site.server, 2)
    assert await served(site, backends, 4) == [0, 2, 2]


async def test_two_families_do_not_double_a_host_and_either_will_do(rig, dns):
    """An IPv4-mapped address is IPv6 to the resolver, and needs no IPv6 on this machine's loopback."""
    port = rig.ports.take()
    both, other = await rig.backend(port=port), await rig.backend()
    dns[:] = ["::ffff:127.0.0.1", "127.0.0.1"]
    site = await rig.site("a", f"http://app.test:{port}", other)
    assert (await served(site, [both, other], 8), len(listed(site))) == ([4, 4], 2)
    for dns[:] in (["::ffff:127.0.0.9", "127.0.0.1"], ["127.0.0.9", "::ffff:127.0.0.1"]):
        site = await rig.site("a", f"http://app.test:{port}")
        assert (await served(site, [both], 5), site.metric("nearload_retries_total")) == ([5], 0)


async def test_a_host_that_is_down_does_not_borrow_anothers_address_of_the_other_family(rig, dns):
    backend = await rig.backend(host="127.0.0.2")
    dns[:] = ["127.0.0.1", "127.0.0.2", "::ffff:127.0.0.2", "::ffff:127.0.0.3"]
    site = await rig.site("a", f"http://app.test:{backend.port}")
    await resolved(rig, site, 2)
    await served(site, [backend], 2)
    await rig.pass_time(0.2)
    await served(site, [backend], 12)
    assert site.read().health == 0.5


async def test_names_whose_resolver_is_stuck_hold_up_nothing_else(rig, monkeypatch):
    stuck, asked, real = threading.Event(), [], socket.getaddrinfo

    def getaddrinfo(host, *arguments, **options):
        if host.endswith(".test"):
            asked.append(host)
            if host != "known.test" or asked.count(host) > 1:
                stuck.wait(60)
            host = "127.0.0.1"
        return real(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    backend = await rig.backend()
    try:
        known = await rig.site("known", f"http://known.test:{backend.port}")
        assert (await known.exchange(ask())).status == 200
        await rig.site("stuck", *(f"http://{number}.test" for number in range(40)))
        for _ in range(3):
            await rig.pass_time(30)
            await asyncio.sleep(0)
        await until(lambda: len(asked) >= 42)
        assert (await known.exchange(POST)).status == 200  # on a new connection, to the address that it had
        assert await resolver.resolve("localhost") and await asyncio.to_thread(bool, 1)
        assert await asyncio.get_running_loop().getaddrinfo("localhost", 80)
        assert len(asked) == 42
    finally:
        stuck.set()


@pytest.fixture
def socket_path():
    """A short path, since those of pytest's own folders are too long for a Unix socket."""
    with tempfile.TemporaryDirectory(prefix="nl-") as folder:
        yield Path(folder, "app.sock")


async def test_a_unix_socket_is_dialled_and_health_checked(front, rig, socket_path):
    backend, url = await rig.backend(), f"unix:{socket_path}"
    site = await front(url, backend={"health": {"path": "/health", "interval_s": 0.01, "failures": 1}})
    assert (await site.exchange(POST)).status == 503
    assert "No such file" in site.server.warnings()[0]
    async with await asyncio.start_unix_server(backend._serve, socket_path):
        await rig.run_checks(after_s=0.02)
        assert site.server.read().health > 0
        assert (await site.exchange(POST)).body == b"pay"
        assert (backend.seen[0]["host"], backend.checks[0]["host"]) == ("shop.test", "localhost:80")
        rig.resume_clock()
        await site.server.stop()


async def test_a_unix_socket_may_speak_http2(rig, socket_path):
    tasks = []
    server = await asyncio.get_running_loop().create_unix_server(
        lambda: Http2Wire(lambda stream: tasks.append(asyncio.ensure_future(stream.respond(b"two")))), socket_path
    )
    site = await rig.site("a", f"unix:{socket_path}", backend={"protocol": "http2"})
    assert (await site.exchange(ask())).body == b"two"
    server.close()


async def test_a_full_backlog_on_a_unix_socket_is_waited_for(rig, socket_path):
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(socket_path))
        listener.listen(0)
        listener.setblocking(False)
        site = await rig.site("a", f"unix:{socket_path}")
        responses = asyncio.gather(*(site.exchange(POST) for _ in range(5)))
        await until(lambda: site.read().open_requests == 5)
        served = 0
        while served < 5:
            with (await loop.sock_accept(listener))[0] as connection:
                if await loop.sock_recv(connection, 1000):
                    served += 1
                    connection.send(reply(headers="Connection: close\r\n"))
        assert {response.status for response in await responses} == {200}


def serving(cert, key):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(cert, key)
    return context


@pytest.mark.parametrize("protocol", ["http1", "http2"])
async def test_tls_name_is_the_sni_and_the_name_that_is_verified(rig, http2, protocol):
    files, names = rig.certificate("app"), []
    context = serving(files.cert, files.key)
    context.sni_callback = lambda _, name, __: names.append(name)
    backend = await (http2 if protocol == "http2" else rig).backend(tls=context)
    settings = {"ca": files.ca, "protocol": protocol, "tls_name": server_name("app")}
    site = await rig.site("a", backend, backend=settings)
    assert ((await site.exchange(ask())).status, names) == (200, [server_name("app")])
    site.change(backend={"tls_name": "other.example"})
    await rig.pass_time(0.2)
    assert "error=tls_certificate_error" in (await site.exchange(ask()))["proxy-status"]


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
async def test_a_ca_from_plain_openssl_works_under_the_defaults_of_python_3_13(rig, tmp_path, monkeypatch):
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"req -x509 {key} -keyout ca.key -out ca.pem -subj /CN=ca",
        f"req {key} -keyout app.key -out app.csr -subj /CN=app",
        "x509 -req -in app.csr -CA ca.pem -CAkey ca.key -extfile names -out app.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    backend = await rig.backend(tls=serving(tmp_path / "app.pem", tmp_path / "app.key"))

    def as_in_3_13(*arguments, create=ssl.create_default_context, **options):
        context = create(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    with pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
        await rig.connect((backend.host, backend.port), ssl=as_in_3_13(cafile=tmp_path / "ca.pem"))
    monkeypatch.setattr(ssl, "create_default_context", as_in_3_13)
    site = await rig.site("a", backend, backend={"ca": tmp_path / "ca.pem"})
    assert (await site.exchange(ask())).status == 200
