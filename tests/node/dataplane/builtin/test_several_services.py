"""Several services in one forwarder: how requests are matched to them, and how they are kept apart."""

import json

import pytest

from tests.node.dataplane.builtin.rig import Held, ask, reply, responding, until

pytestmark = pytest.mark.usefixtures("virtual_time")

RULES = {
    "chat": {"hosts": ["chat.test", "*.chat.test"]},
    "chat-api": {"hosts": ["chat.test"], "prefix": "/v1/"},
    "deep": {"hosts": ["*.eu.chat.test"], "prefix": "/deep"},
    "api": {"prefix": "/v1/"},
    "files": {"prefix": "/v1/files/"},
    "literal": {"hosts": ["[::1]"]},
}
MATCHES = [
    *(("chat.test", "/", "chat"), ("CHAT.Test:8080", "/x", "chat"), ("chat.test.:1", "/", "chat")),
    *(("a.b.chat.test", "/v1/", "chat"), ("xchat.test", "/", "default"), ("chat.test.evil", "/", "default")),
    *(("chat.test", "/v1/files/a", "chat-api"), ("chat.test", "/v1", "chat"), ("chat.test", "/?/v1/", "chat")),
    *(("a.eu.chat.test", "/deeper", "deep"), ("a.eu.chat.test", "/v1/", "chat"), ("eu.chat.test", "/deep", "chat")),
    *(("other", "/v1/a", "api"), ("other", "/v1/files/a", "files"), ("other", "/V1/", "default")),
    *(("other", "/%761//a", "api"), ("other", "/x/../v1/a", "api"), ("other", "/v1/%2e%2e/admin", "default")),
    *(("[::1]:80", "/", "literal"), ("other", "http://chat.test/a", "chat")),
]


def to(host, target="/", headers=""):
    return ask(target, headers=headers).replace(b"shop.test", host.encode())


async def named(rig, name):
    return await rig.backend(responding(reply(name.encode())))


async def hosting(rig, name, rules, **config):
    backends = {service: await named(rig, service) for service in ("default", *rules)}
    services = {service: rule | {"backend": {"urls": [backends[service].url]}} for service, rule in rules.items()}
    site = await rig.site(name, backends["default"], services=services, **config)
    site.backends = backends
    return site


@pytest.mark.parametrize("relayed", [False, True])
async def test_the_most_specific_service_gets_the_request_unchanged(rig, relayed):
    entry = server = await hosting(rig, "paris", RULES)
    if relayed:
        entry = await rig.site("warsaw", services=RULES)
        for service in server.backends:
            entry.plan({"paris": 1.0}, server, service=service)
    for host, target, service in MATCHES:
        assert (await entry.exchange(to(host, target))).body.decode() == service, (host, target)
        assert server.backends[service].seen[-1].head.target.decode() == target.removeprefix("http://chat.test")


async def test_without_a_top_level_backend_what_matches_nothing_gets_404(rig):
    site = await hosting(rig, "warsaw", {"chat": RULES["chat"]}, access_log=str(rig.folder / "log"))
    del site.values["backend"]
    site.change()
    response = await site.exchange(to("other"))
    assert (response.status, "destination_not_found" in response["proxy-status"]) == (404, True)
    assert (await site.exchange(to("chat.test"))).body == b"chat"
    await rig.pass_time(0)
    lines = await until(lambda: (lines := (rig.folder / "log").read_text().splitlines())[1:] and lines)
    assert [json.loads(line)["service"] for line in lines] == [None, "chat"]


async def test_no_header_leads_a_request_to_another_services_backend(rig):
    rules = {"chat": RULES["chat"], "closed": {"prefix": "/closed", "trust": {"serve_deny": ["paris"]}}}
    site = await hosting(rig, "warsaw", rules)
    site.change(services={"far": {"prefix": "/far"}})
    common = "Nearload-Cluster: nearload\r\nNearload-From: paris\r\nNearload-To: warsaw\r\n"

    async def relay(version, *services, host="chat.test"):
        headers = f"{common}Nearload-Relay: {version}\r\n" + "".join(f"Nearload-Service: {s}\r\n" for s in services)
        response = await (await rig.connect(site.config.relay_listen)).exchange(to(host, headers=headers))
        return response.body.decode() if response.status == 200 else (response.status, response["nearload-refused"])

    assert await relay(2, "chat", host="other") == "chat"
    assert [await relay(1), await relay(1, "chat")] == ["default", "default"]
    for wrong in ([2], [2, "default"], [2, "Chat"], [2, "far"], [2, "chat", "chat"], [3, "chat"]):
        assert await relay(*wrong) == (421, "misdirected"), wrong
    assert await relay(2, "closed") == (403, "untrusted")
    forged = f"{common}Nearload-Relay: 2\r\nNearload-Service: chat\r\n"
    assert (await site.exchange(to("other", headers=forged))).body == b"default"
    assert [len(site.backends[name].seen) for name in ("chat", "closed")] == [1, 0]


async def test_a_peer_that_refuses_one_service_still_gets_the_others(rig):
    server, entry = await hosting(rig, "paris", {}), await hosting(rig, "warsaw", {"chat": RULES["chat"]})
    for service in ("default", "chat"):
        entry.plan({"paris": 1.0}, server, service=service)
    assert (await entry.exchange(to("chat.test"))).body == b"chat"
    await entry.exchange(to("other"))
    assert (len(server.backends["default"].seen), len(entry.backends["default"].seen)) == (1, 0)
    assert (entry.read("chat").failing, entry.read().failing) == ({"paris"}, frozenset())


async def test_a_flood_takes_no_slot_and_no_retry_from_another_service(rig):
    held, flaky = Held(), await rig.backend(responding(reply(status=503)))
    failing = [await rig.backend(responding(reply(status=503))) for _ in range(2)]
    services = {
        "slow": {"prefix": "/slow", "backend": {"urls": [(await rig.backend(held)).url], "concurrency": 1}},
        "failing": {"prefix": "/failing", "backend": {"urls": [each.url for each in failing]}},
    }
    config = {"limits": {"queue": 2, "retry_budget": 0}, "backend": {"concurrency": 1}, "services": services}
    site = await rig.site("warsaw", flaky, await named(rig, "good"), **config)
    wires = [await site.connect() for _ in range(3)]
    for wire in wires:
        wire.send(ask("/slow"))
    await until(lambda: site.read("slow").queued == 2)
    assert (await site.exchange(ask("/slow"))).status == 503
    site._services.by_name["failing"].balancer.retries.balance = 0
    assert (await site.exchange(ask("/failing"))).status == 503
    assert sum(len(each.seen) for each in failing) == 1
    assert [(await site.exchange(ask())).body for _ in range(2)] == [b"good", b"good"]
    assert flaky.seen
    held.release()
    assert [(await wire.response()).status for wire in wires] == [200] * 3


async def test_a_service_that_is_removed_ends_its_requests_and_then_its_connections(rig):
    backend = await rig.backend(held := Held())
    site = await hosting(rig, "warsaw", {})
    site.change(services={"new": {"prefix": "/new", "backend": {"urls": [backend.url]}}})
    wire = await site.connect()
    wire.send(ask("/new"))
    await until(lambda: backend.seen)
    assert list(site.in_use()) == ["new"]
    site.change()
    await rig.pass_time(0)
    assert (await site.exchange(ask("/new"))).body == b"default"
    held.release()
    assert (await wire.response()).body == b"ok"
    await rig.pass_time(0)
    await until(lambda: not backend.wires)
