"""What real deployments bring: connection-based authentication, company CAs, host names, IPv6 and other proxies."""

import http.client
import json
import socket
import ssl
from contextlib import closing

import h2.connection
import h2.events
import pytest

from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from node.tls.credentials import Credentials
from tests.node.dataplane.haproxy.rig import self_signed
from tests.node.dataplane.haproxy.test_requests import headers_seen, relay
from tests.node.tls.issuers import Company

RELAYED = {"Nearload-Relay": "1", "Nearload-Cluster": "nearload", "Nearload-From": "x"}


def user_of(client, headers):
    client.request("GET", "/", headers=headers)
    return json.load(client.getresponse())["user"]


def test_an_authenticated_connection_is_never_shared_and_stays_authenticated(rig):
    urls = [rig.backend(name).url for name in ("one", "other")]
    a, b = rig.site("a", {"backend": {"urls": urls}}, plane=True), rig.site("b")
    for row, address, headers in (
        ({a: 1}, a.config.listen, {}),
        ({b: 1}, a.config.listen, {}),
        ({a: 1}, a.config.relay_listen, RELAYED | {"Nearload-Login-To": "a"}),
    ):
        a.steer(row)
        for credentials in ("NTLM abc", "negotiate abc"):
            with (
                closing(http.client.HTTPConnection(*address)) as user,
                closing(http.client.HTTPConnection(*address)) as other,
            ):
                assert [user_of(client, headers) for client in (other, user)] == [None, None]
                assert user_of(user, headers | {"Authorization": credentials}) == credentials
                for _ in range(3):
                    assert [user_of(client, headers) for client in (other, other, user)] == [None, None, credentials]
                user.close()
                assert [user_of(other, headers) for _ in range(4)] == [None] * 4


def test_behind_a_proxy_connection_based_authentication_lasts_one_request(rig):
    a, trusting = rig.site("a"), rig.site("b", {"trusted_proxies": ["127.0.0.1"]})
    for address, headers in (
        (a.config.listen, {"X-Forwarded-For": "192.0.2.1"}),
        (trusting.config.listen, {}),
        (a.config.relay_listen, RELAYED | {"Nearload-To": "a"}),
    ):
        with closing(http.client.HTTPConnection(*address)) as proxy:
            assert user_of(proxy, headers | {"Authorization": "NTLM first step", "X-Status": "401"})
            assert proxy.sock, "it is kept for the next step"
            assert user_of(proxy, headers | {"Authorization": "Kerberos abc"}) == "Kerberos abc"
            assert user_of(proxy, headers) is None
    with socket.create_connection(a.config.listen) as wire:
        session = h2.connection.H2Connection()
        session.initiate_connection()
        for stream, user in ((1, "Negotiate abc"), (3, None)):
            head = [(":method", "GET"), (":path", "/"), (":scheme", "http"), (":authority", "x")]
            session.send_headers(stream, head + [("authorization", user)] * bool(user), end_stream=True)
            wire.sendall(session.data_to_send())
            events = []
            while not any(isinstance(event, h2.events.StreamEnded) for event in events):
                events += session.receive_data(wire.recv(65536) or pytest.fail("closed"))
            assert json.loads(b"".join(getattr(event, "data", b"") for event in events))["user"] == user


@pytest.mark.parametrize("with_root", [True, False])
def test_only_the_issuing_ca_makes_members(rig, with_root):
    company = Company()
    trusted = [company.ours, company.root][: 1 + with_root]

    def site(name, issuer=company.ours, trusted=trusted, **options):
        return rig.site(name, {"tls": issuer.site(name, rig.folder / name, trusted).model_dump()}, **options)

    a, b = site("a", plane=True), site("b")
    sibling = site("s", company.sibling, [company.sibling, company.ours])
    with pytest.raises(OSError):
        relay(b, "s", Credentials(sibling.config.tls, "s").client_context)
    assert not b.backend.received
    a.steer({b: 1})
    assert a.shares(2, method="POST") == {"b": 2}
    assert a.plane.warnings() == []
    a.steer({sibling: 1})
    assert a.shares(1, method="POST") == {"a": 1}
    # nearload 0.1 gave HAProxy the whole CA file.
    lax = site("lax", start=False)
    lax.haproxy.write()
    lax.haproxy.edit(f"{lax.config.tls.cert}.anchors", str(lax.config.tls.ca))
    lax.haproxy.start(write=False)
    assert "run `nearload haproxy-config` again" in wait_until(lax.start_plane().plane.warnings)[0]


def test_a_unix_socket_a_tls_name_and_the_host_of_checks(rig, folder):
    cert, key = self_signed(folder, "app.example")
    context, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), set()
    context.load_cert_chain(cert, key)
    context.sni_callback = lambda _connection, name, _context: names.add(name)
    secure, local = rig.backend("secure", tls=context), rig.backend("unix", folder / "a b.sock")
    backend = {"urls": [secure.url.replace("http", "https"), local.url], "ca": str(cert), "tls_name": "app.example"}
    a = rig.site("a", {"backend": backend | {"health": {"path": "/up", "host": "checked.example"}}})
    assert a.shares(10, headers={"Host": "another.example"}).keys() == {"secure", "unix"}
    assert names == {"app.example"}
    wait_until(lambda: "checked.example" in secure.hosts & local.hosts)


def test_every_address_of_a_name_is_a_backend_in_one_family(rig, dns):
    hosts = dns["localhost"] = ["127.0.0.1", "127.0.0.2", "127.0.0.3", "::1"]
    port = rig.ports.take()
    backends = [rig.backend(str(number), port, host=f"127.0.0.{number}") for number in (1, 2, 3)]
    a = rig.site("a", {"backend": {"urls": [f"http://localhost:{port}"], "health": {"ramp_s": 0}}}, plane=True)
    wait_until(lambda: a.shares(6).keys() == {"1", "2", "3"} and a.plane.read().health == 1)
    hosts.remove("127.0.0.1")
    wait_until(lambda: a.shares(6).keys() == {"2", "3"} and a.plane.read().health == 1)
    backends[1].stop()
    wait_until(lambda: a.plane.read().health == 0.5)
    hosts.append("127.0.0.1")
    wait_until(lambda: a.shares(6).keys() == {"1", "3"})


def test_a_proxy_header_names_the_client_only_from_a_trusted_proxy(rig):
    a = rig.site("a", {"proxy_protocol": True, "trusted_proxies": ["127.0.0.1"]})

    def ask(source, header):
        try:
            with socket.create_connection(a.config.listen, 10, (source, 0)) as connection:
                connection.sendall(header + b"GET / HTTP/1.0\r\nHost: x\r\nX-Forwarded-For: 192.0.2.9\r\n\r\n")
                return connection.makefile("rb").read()
        except ConnectionError:
            return b""

    header = b"PROXY TCP4 192.0.2.1 192.0.2.2 5 443\r\n"
    assert b'["x-forwarded-for", "192.0.2.1"]' in (response := ask("127.0.0.1", header))
    assert b"192.0.2.9" not in response
    assert ask("127.0.0.2", header) == ask("127.0.0.1", b"") == b""


def test_both_families_reach_the_wildcard_and_sni_picks_the_certificate(rig, folder):
    pairs = []
    for name in ("one.example", "other.example"):
        (folder / name).mkdir()
        pairs.append(dict(zip(("cert", "key"), map(str, self_signed(folder / name, name)), strict=True)))
    port = rig.ports.take()
    rig.site("a", {"listen": f"[::]:{port}", "listen_tls": pairs[0] | {"others": pairs[1:]}})
    for name, pair in zip(("one.example", "other.example"), pairs, strict=True):
        context = ssl.create_default_context(cafile=pair["cert"])
        with closing(http.client.HTTPConnection(name)) as client:
            client.sock = context.wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname=name)
            client.request("GET", "/")
            assert ["x-forwarded-for", "127.0.0.1"] in json.load(client.getresponse())["headers"]


@pytest.mark.parametrize("trusted", [[], ["127.0.0.1"]])
def test_no_other_spelling_names_the_client_and_no_tunnel_is_http_2(rig, trusted):
    forged = dict.fromkeys(("X_Forwarded_For", "x-forwarded_proto", "X_Forwarded-Host"), "forged")
    seen = headers_seen(fetch(rig.site("a", {"trusted_proxies": trusted}).url, headers=forged | {"Upgrade": "h2c"}))
    assert not {"forged", "h2c"} & set(seen.values())
