"""Several services in one HAProxy, and affinity."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from coordinator.model.server import Model
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from tests.node.dataplane.haproxy.rig import new_rig, short_folder
from tests.node.dataplane.haproxy.test_requests import headers_seen, relay


def served_by(site, path="/", **headers):
    """The backend that serves one request, or the status if that is not 200."""
    (result,) = site.shares(1, path, headers={name.replace("_", "-"): value for name, value in headers.items()})
    return result


def test_a_request_goes_to_the_most_specific_service_in_any_spelling(rig):
    rules = {
        "exact": {"hosts": ["chat.example"]},
        "v1": {"hosts": ["chat.example"], "prefix": "/v1/"},
        "wild": {"hosts": ["*.example"]},
        "any": {"prefix": "/caf%C3%A9"},
    }
    services = {name: rule | {"backend": {"urls": [rig.backend(name).url]}} for name, rule in rules.items()}
    a = rig.site("a", {"services": services, "backend": None}, plane=True)
    cases = [
        *((host, "/", "exact") for host in ("chat.example", "CHAT.Example.", "chat.example:80", "chat.example.:")),
        *(
            ("chat.example", path, "v1")
            for path in ("/v1/", "//v1//x", "/%761/%zz", "/./v1/.", "/x/y/../../../v1/a/..")
        ),
        *(("chat.example", path, "exact") for path in ("/v1", "/v1/../x", "/v1/%2e%2e", "/x?/v1/")),
        ("a.b.example", "/caf%C3%A9", "wild"),
        ("example", "/caf%c3%a9s", "any"),
        ("notexample", "/", 404),
        ("chat.example", "/v1/" + "a/../" * 17, 400),
    ]
    assert [(host, path, served_by(a, path, Host=host)) for host, path, _ in cases] == cases
    assert fetch(a.url + "/v1//%61", headers={"Host": "chat.example"}).json()["path"] == "/v1//%61"
    expected = {"exact": 8, "v1": 6, "wild": 1, "any": 1, "default": 0}
    wait_until(lambda: {name: a.plane.read(name).demand for name in expected} == expected)
    wait_until(lambda: {name: a.plane.read(name).service.completed for name in expected} == expected)
    assert relay(a).status == 421
    wait_until(lambda: all(a.plane.read(name).service.sampled == count for name, count in expected.items()))
    a.await_polls()
    assert set(a.plane.in_use()) >= rules.keys()
    assert not a.plane.in_use()


def test_a_relay_runs_at_the_service_that_it_names_or_nowhere(rig):
    chat = {"hosts": ["chat.example"], "backend": {"urls": [rig.backend("b's chat").url]}}
    b = rig.site("b", {"services": {"chat": chat | {"trust": {"serve_deny": ["x"]}}, "sent": {"prefix": "/s"}}})
    a = rig.site("a", {"services": {"chat": {"prefix": "/chat"}}}, plane=True)
    a.steer({a: 0, b: 1}, service="chat")
    a.steer({a: 0, b: 1})
    assert served_by(a, "/chat") == "b's chat"
    assert served_by(a, Host="chat.example") == "b"
    wait_until(lambda: [a.plane.read(name).sent.get("b") for name in ("chat", "default")] == [1, 1])
    for _ in ("as printed", "as the daemon sets it"):
        for service in ("sent", "other", "default", None):
            assert relay(b, Relay="2", Service=service).headers["Nearload-Refused"] == "misdirected"
        assert relay(b, "x", Relay="2", Service="chat").headers["Nearload-Refused"] == "untrusted"
        assert relay(b, "x", Service="chat").status == relay(b, Relay="2", Service="chat").status == 200
        (b if b.plane else b.start_plane()).await_polls()
    assert b.backend.received["GET"] == 3
    b.haproxy.kill()
    assert served_by(a, "/chat") == 503, "nor at the default service's local backend"


def keyed_sites(rig, key, **changes):
    """The sites a and b, with affinity and two backends each."""
    for name in "ab":
        urls = [rig.backend(f"{name}{number}").url for number in (1, 2)]
        yield rig.site(name, {"affinity": {"key": key}, "backend": {"urls": urls}} | changes)


@pytest.fixture(scope="module", autouse=True)
def aged():
    """HAProxy 2.6 hands its tables on only once it is 10 s old, so these start while the other tests run."""
    with short_folder() as folder, new_rig(folder) as rig:
        yield list(keyed_sites(rig, "header:X-S", routes=[{"prefix": "/own", "local": True}]))


@pytest.mark.parametrize(
    ("key", "ask", "give"),
    [
        ("header:X-S", lambda key: {"X_S": key}, "X-S: {}"),
        ("cookie:s", lambda key: {"Cookie": f"xs=1; s={key}"}, "Set-Cookie: s={}; Path=/"),
        ("query:s", lambda key: {"path": f"/?xs=1&s={key}"}, None),
        ("source", lambda key: {"X_Forwarded_For": f"192.0.2.99, 192.0.2.{key[-1]}, 127.0.0.2"}, None),
    ],
    ids=["header", "cookie", "query", "source"],
)
def test_a_key_keeps_its_site_and_backend(rig, key, ask, give):
    a, b = (site.start_plane() for site in keyed_sites(rig, key, trusted_proxies=["127.0.0.0/8"]))
    a.steer({a: 0.5, b: 0.5})
    keys = [f"secret{number}" for number in range(8)]
    servers = [served_by(a, **ask(each)) for each in keys]
    assert set(servers) == {"a1", "a2", "b1", "b2"}
    for _ in range(2):
        assert [served_by(a, **ask(each)) for each in reversed(keys)] == servers[::-1]
    held = [2 * sum(server[0] == name for server in servers) for name in "ab"]
    wait_until(lambda: [a.plane.read().demand, a.plane.read().pinned, b.plane.read().pinned] == [8, *held])
    assert "secret" not in a.haproxy.ask("show table sites; show table local; show events samples")
    for number in range(8 if give else 0):
        first = served_by(a, X_Give=give.format(f"new{number}"), **ask(f"old{number}") if number % 2 else {})
        assert [served_by(a, **ask(f"new{number}")) for _ in range(2)] == [first] * 2


@pytest.mark.parametrize(("worth_ms", "leaves"), [(50, True), (5000, False)])
def test_a_key_leaves_to_save_more_than_it_is_worth(rig, worth_ms, leaves):
    a, b = rig.site("a", {"affinity": {"key": "header:X-S", "worth_ms": worth_ms}}, plane=True), rig.site("b")
    a.steer({a: 1, b: 0}, model=Model(100.0, 1))
    assert [served_by(a, X_S="k") for _ in range(2)] == ["a", "a"]
    with ThreadPoolExecutor(3) as pool:
        try:
            for _ in range(3):
                pool.submit(fetch, a.url + "/hold", timeout=60)
            wait_until(lambda: a.backend.received["GET"] == 5)
            assert served_by(a, X_S="k") == ("b" if leaves else "a")
        finally:
            a.backend.release.set()
    assert served_by(a, X_S="k") == ("b" if leaves else "a")
    wait_until(lambda: a.plane.read().demand == 4 + leaves)


def test_keys_outlast_a_reload_and_leave_only_a_site_that_fails(aged, quick_polls):
    a, b = (site.start_plane() for site in aged)
    a.steer({a: 0.5, b: 0.5})

    def servers():
        return [served_by(a, X_S=str(number)) for number in range(8)]

    before = servers()
    assert "nearload" not in str(headers_seen(fetch(a.url, headers={"X-S": str(before.index("b1"))})))
    assert {served_by(a, "/own", X_S=str(number))[0] for number in range(8)} == {"a"}
    for site in (a, b):
        wait_until(lambda site=site: re.search(r"flags=0x\w*[37bf] resync", site.haproxy.ask("show peers")))
        site.haproxy.reload()
        wait_until(lambda site=site: "key=" in site.haproxy.ask("show table local"))
    a.steer({a: 1, b: 0})
    assert servers() == before
    b.haproxy.kill()
    moved = servers()
    assert {server[0] for server in moved} == {"a"}
    assert [new for old, new in zip(before, moved, strict=True) if old[0] == "a"] == [p for p in before if p[0] == "a"]
    b.haproxy.start()
    wait_until(lambda: a.haproxy.peers()["b"]["status"] == "UP")
    a.steer({b: 1, a: 0})
    assert servers() == moved
