"""Session affinity: requests with one key return to the same site and backend."""

import asyncio

import pytest
from prometheus_client import CollectorRegistry, generate_latest

from tests.node.dataplane.builtin.rig import Held, ask, reply, responding, until

pytestmark = pytest.mark.usefixtures("virtual_time")

KEYS = [f"secret-{number}" for number in range(12)]
ASK_BY_KIND = {
    "header:X-Session": lambda key: ask(headers=f"X-Other: 1\r\nx-session: {key}\r\n"),
    "cookie:id": lambda key: ask(headers=f"Cookie: a=1\r\nCookie: bid=2; id={key}; c=3\r\n"),
    "query:sid": lambda key: ask(f"/a?xsid=1&sid={key}&b=2"),
    "source": lambda key: ask(headers=f"X-Forwarded-For: 192.0.2.99, 198.51.100.{KEYS.index(key)}, 127.0.0.9\r\n"),
}
by_header = ASK_BY_KIND["header:X-Session"]


async def backends(rig, *names, headers=""):
    return [await rig.backend(responding(reply(name.encode(), headers=headers.format(name)))) for name in names]


async def two_sites(rig, key="header:X-Session", headers="", **config):
    config = {"affinity": {"key": key}, "trusted_proxies": ["127.0.0.0/8"], **config}
    paris = await rig.site("paris", *await backends(rig, "p1", "p2", headers=headers), **config)
    warsaw = await rig.site("warsaw", *await backends(rig, "w1", "w2", headers=headers), **config)
    warsaw.plan({"warsaw": 0.5, "paris": 0.5}, paris)
    return warsaw, paris


async def served_by(site, make=by_header, keys=KEYS):
    return {key: (await site.exchange(make(key))).body.decode() for key in keys}


@pytest.mark.parametrize("kind", ASK_BY_KIND)
async def test_a_key_returns_to_its_site_and_backend_whatever_the_plan_and_on_a_reload(rig, kind):
    warsaw, paris = await two_sites(rig, kind, access_log=str(rig.folder / "log"), replicas=2)
    first = await served_by(warsaw, ASK_BY_KIND[kind])
    assert sorted(first.values()) == sorted(["p1", "p2", "w1", "w2"] * 3)
    warsaw.plan({"warsaw": 1.0}, paris)
    for site in (warsaw, paris):
        site.change(affinity={"max_keys": 50})
    assert await served_by(warsaw, ASK_BY_KIND[kind], KEYS[::-1]) == first
    assert [(site.read().demand, site.read().pinned) for site in (warsaw, paris)] == [(12, 6), (0, 6)]
    await rig.pass_time(0)
    await until(lambda: (rig.folder / "log").read_text().count("\n") == 36)
    (registry := CollectorRegistry()).register(warsaw)
    assert b"nearload_affinity_keys 12" in generate_latest(registry)
    assert b"secret" not in (rig.folder / "log").read_bytes() + generate_latest(registry)


async def test_a_request_without_the_key_is_routed_as_usual(rig):
    warsaw, _ = await two_sites(rig)
    found = await served_by(warsaw, lambda _: ask(headers="X-Session:\r\nX-Session-2: a\r\n"))
    assert set(found.values()) == {"p1", "p2", "w1", "w2"}
    assert warsaw.metric("nearload_affinity_keys") == 0


@pytest.mark.parametrize(
    ("kind", "given"), [("cookie:id", "Set-Cookie: id={}; Path=/"), ("header:X-Session", "X-Session: {}")]
)
async def test_a_key_that_a_backend_hands_out_belongs_to_that_backend(rig, kind, given):
    warsaw, _ = await two_sites(rig, kind, given + "\r\n")
    names = sorted({(await warsaw.exchange(ask())).body.decode() for _ in range(4)}, reverse=True)
    assert await served_by(warsaw, ASK_BY_KIND[kind], names) == {name: name for name in ("p1", "p2", "w1", "w2")}


async def test_a_change_of_backends_or_a_failure_moves_only_the_keys_that_must_move(rig):
    warsaw, _ = await two_sites(rig)
    before = await served_by(warsaw)
    urls, (added,) = warsaw.config.backend.urls, await backends(rig, "w3")
    warsaw.change(backend={"urls": [added.url, *urls]})
    assert await served_by(warsaw) == before
    warsaw.change(backend={"urls": [added.url, urls[1]]})
    for gone in ("w1", "p1"):
        if gone == "p1":
            await rig.backends[0].stop()
        after = await served_by(warsaw)
        assert {key for key in KEYS if after[key] != before[key]} == {key for key in KEYS if before[key] == gone}
        assert await served_by(warsaw) == (before := after)
    warsaw.plan({"warsaw": 1.0})
    assert all(name.startswith("w") for name in (await served_by(warsaw)).values())


@pytest.mark.parametrize(("worth_ms", "used"), [(None, 1), (100_000, 1), (30, 4)])
async def test_a_hot_key_leaves_only_when_that_is_worth_it(rig, worth_ms, used):
    held, config = Held(), {"affinity": {"key": "header:X-Session", "worth_ms": worth_ms}}
    paris, warsaw = [await rig.site(name, await rig.backend(held), await rig.backend(held), **config) for name in "pw"]
    paris.plan({"p": 1.0}, workers=4)
    warsaw.plan({"w": 1.0}, paris, workers=4)
    responses = []
    for count in range(1, 41):
        responses.append(asyncio.create_task(warsaw.exchange(by_header("hot"))))
        await until(lambda count=count: sum(len(each.seen) for each in rig.backends) == count)
        assert count > 2 or sum(bool(each.seen) for each in rig.backends) == 1
    assert sum(bool(each.seen) for each in rig.backends) == used
    held.release()
    assert {response.status for response in await asyncio.gather(*responses)} == {200}


async def test_keys_are_bounded_in_number_and_in_lifetime(rig):
    site = await rig.site("warsaw", *await backends(rig, "a", "b"), affinity={"key": "header:X-Session", "max_keys": 4})
    kept = await served_by(site, keys=KEYS[:1])
    for key in KEYS[1:]:
        await served_by(site, keys=[key])
        assert await served_by(site, keys=KEYS[:1]) == kept
    assert (site.metric("nearload_affinity_keys"), site.metric("nearload_affinity_evictions_total")) == (4, 8)
    await rig.pass_time(3590)
    assert site.metric("nearload_affinity_keys") == 4
    await rig.pass_time(11)
    assert site.metric("nearload_affinity_keys") == 0
