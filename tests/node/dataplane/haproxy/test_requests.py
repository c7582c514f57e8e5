"""What the printed configuration does to single requests."""

import http.client
import json
import socket
import ssl
from contextlib import closing

import pytest

from nearload import certs
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from node.peer.relay_headers import encode_name
from node.tls.credentials import Credentials, server_name
from tests.node.dataplane.haproxy.rig import ODD_NAME, EchoBackend, self_signed

FORGED = {
    "Nearload-From": "x",
    "NEARLOAD-Cost": "900",
    "Connection": "nearload-from, nearload-relay",
    "Forwarded": "for=192.0.2.1",
    "X-Forwarded-For": "192.0.2.1",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Host": "forged",
    "Host": "shop.example",
}


def headers_seen(response):
    """The request headers that an `EchoBackend` reports in its response, with repeated ones joined."""
    headers = {}
    for name, value in response.json()["headers"]:
        headers.setdefault(name.lower(), []).append(value)
    return {name: ", ".join(values) for name, values in headers.items()}


def relay(site, sender="a", context=None, **changes):
    """One relayed request, as a peer sends it."""
    headers = {"Relay": "1", "Cluster": "nearload", "From": encode_name(sender), "To": encode_name(site.name)} | changes
    with closing(http.client.HTTPConnection(*site.config.relay_listen, timeout=10)) as client:
        if context:
            plain = socket.create_connection(site.config.relay_listen, 10)
            client.sock = context.wrap_socket(plain, server_hostname=server_name(site.name))
        client.request("GET", "/", headers={f"Nearload-{name}": value for name, value in headers.items() if value})
        response = client.getresponse()
        response.read()
        return response


def test_the_backend_sees_the_real_client_and_nobody_sees_a_relay_header(rig):
    a, b = rig.site("a", plane=True), rig.site("b")
    target = "/a%3Ab%2Fc?q=%27%21"
    for site in (a, b):
        a.steer({site: 1})
        response = fetch(a.url + target, headers=FORGED | {"Cookie": "c" * 12_288})
        seen = headers_seen(response)
        assert (response.json()["site"], response.json()["path"], len(seen["cookie"])) == (site.name, target, 12_288)
        assert [seen[f"x-forwarded-{name}"] for name in ("for", "proto", "host")] == [
            "127.0.0.1",
            "http",
            "shop.example",
        ]
        assert (seen["via"], seen["host"]) == ("1.1 a", "shop.example")
        assert not [name for name in [*seen, *response.headers] if name.lower().startswith(("nearload-", "forwarded"))]


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        ("127.0.0.0/8", ["192.0.2.1, 127.0.0.1", "https", "forged"]),
        ("2001:db8::/32", ["127.0.0.1", "http", "shop.example"]),
    ],
)
def test_only_a_trusted_proxy_speaks_for_another_client(rig, network, expected):
    seen = headers_seen(fetch(rig.site("a", {"trusted_proxies": [network]}).url, headers=FORGED))
    assert [seen[f"x-forwarded-{name}"] for name in ("for", "proto", "host")] == expected


def test_local_routes_stay_in_any_spelling_and_are_not_movable_demand(rig):
    routes = [
        {"prefix": "/own/public"},
        {"prefix": "/own", "local": True},
        {"prefix": "/q'\"$x#%20", "methods": ["post"], "local": True},
    ]
    a, b = rig.site("a", {"routes": routes}, plane=True), rig.site("b")
    a.steer({b: 1})
    staying = ["/own", "/own/x", "/%6fwn", "//own", "/x/../own", "/own/public/%2e%2e/x", "/%6fwn/%zz"]
    for path in staying:
        assert a.shares(1, path) == {"a": 1}, path
    odd = "/q'\"$x%23%20y"
    assert a.shares(1, odd, "POST") == {"a": 1}
    for path in ("/", "/own/public/x", odd):
        assert a.shares(1, path) == {"b": 1}, path
    wait_until(lambda: (a.plane.read().pinned, a.plane.read().demand) == (len(staying) + 1, 3))


def test_the_relay_takes_only_what_is_meant_for_it_and_counts_its_cost(rig):
    b = rig.site(ODD_NAME, plane=True)
    for wrong in ({"Relay": None}, {"Relay": "2"}, {"Cluster": "other"}, {"To": "c"}, {"From": None}):
        response = relay(b, **wrong)
        assert (response.status, response.headers["Nearload-Refused"]) == (421, "misdirected")
    assert not b.backend.received
    response = relay(b, Cost="2.5")
    assert (response.status, response.headers["Nearload-Present"], response.headers["Nearload-Refused"]) == (
        200,
        "0",
        None,
    )
    wait_until(lambda: b.plane.read().service.work == 2.5)
    assert relay(b, Cost="nan x").status == 200
    wait_until(lambda: b.plane.read().service.work == 3.5)
    assert b.plane.read().demand == 0
    b.backend.stop()
    wait_until(lambda: b.plane.read().health == 0)
    assert relay(b).headers["Nearload-Refused"] == "no_backend"


def test_trust_lists_hold_without_a_daemon_and_change_without_a_reload(rig):
    b = rig.site("b", {"trust": {"serve_allow": ["a", ODD_NAME, "c"], "serve_deny": ["c"]}})

    def served():
        return [name for name in ("a", "aa", "c", ODD_NAME) if relay(b, name).status == 200]

    assert served() == ["a", ODD_NAME]
    b.start_plane().await_polls()
    assert served() == ["a", ODD_NAME]
    for trust, expected in (
        ({"banned": ["a"]}, [ODD_NAME]),
        ({"serve_allow": None}, ["aa", ODD_NAME]),
        ({"banned": [ODD_NAME], "serve_deny": None}, ["a", "aa", "c"]),
        ({"max_foreign_load": 0}, []),
    ):
        b.configure({"trust": trust})
        b.await_polls()
        assert served() == expected


def test_the_relay_needs_the_senders_own_certificate(rig):
    b = rig.site("b", tls=True)
    member = Credentials(certs.issue(rig.certs, ODD_NAME), ODD_NAME).client_context
    assert relay(b, "a", member).status == 403
    certs.make_ca(rig.folder / "other")
    for files in (None, certs.issue(rig.folder / "other", "a"), certs.issue(rig.certs, "a", days=-1)):
        context = ssl.create_default_context(cafile=b.config.tls.ca)
        if files:
            context.load_cert_chain(files.cert, files.key)
        with pytest.raises(OSError):
            relay(b, "a", context)
    assert not b.backend.received
    assert relay(b, ODD_NAME, member).status == 200


def test_limits_and_timeouts_apply(rig):
    a = rig.site("a", {"limits": {"target_bytes": 300, "header_bytes": 40_000}})
    assert fetch(f"{a.url}/{'x' * 300}").status == 414
    assert fetch(a.url, headers={"Cookie": "c" * 39_000}).status == 200
    impatient = rig.site("b", {"timeouts": {"idle_s": 0.3}})
    late = fetch(f"{impatient.url}/hold")
    assert late.status == 504
    assert late.headers["Proxy-Status"].startswith('"b"; error=http_response_timeout')


def test_tls_for_users_and_to_a_verified_backend(rig, folder):
    cert, key = self_signed(folder, "localhost")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)
    secure = EchoBackend("secure", rig.ports.take(), context)
    backend = {"urls": [f"https://localhost:{secure.server_port}"], "ca": str(cert)}
    a = rig.site("a", {"backend": backend, "listen_tls": {"cert": str(cert), "key": str(key)}}, plane=True)
    trusting = ssl.create_default_context(cafile=cert)

    def get():
        with closing(http.client.HTTPSConnection("localhost", a.config.listen.port, context=trusting)) as client:
            client.request("GET", "/")
            response = client.getresponse()
            return json.load(response) if response.status == 200 else None

    try:
        assert ["x-forwarded-proto", "https"] in wait_until(get)["headers"]
        a.configure({"backend": {"ca": None}})
        a.haproxy.reload()
        wait_until(lambda: a.plane.read().health == 0)
        assert get() is None
    finally:
        secure.stop()
