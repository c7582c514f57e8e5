"""Outlier detection ejects a backend or a site that fails what others serve, but not for what fails everywhere."""

import pytest

from tests.node.dataplane.builtin.rig import ask, echo, hang_up, reply, responding

pytestmark = pytest.mark.usefixtures("virtual_time")

POST = ask(method="POST", body=b"pay")


@pytest.fixture(autouse=True)
def probe_by_count_alone(monkeypatch):
    """An ejected target is probed after a number of requests, with no time having to pass as well."""
    monkeypatch.setattr("coordinator.routing.outliers.EJECTED_PROBE_MS", 0)


async def statuses(site, sent, count):
    return [(await site.exchange(sent)).status for _ in range(count)]


@pytest.mark.parametrize("status", [429, 500])
async def test_one_of_two_backends_that_fails_is_ejected_and_readmitted(rig, status):
    bad, good = await rig.backend(responding(reply(status=status))), await rig.backend()
    site = await rig.site("a", bad, good)
    await statuses(site, POST, 60)
    assert site.warnings() == [f"backend {bad.url} is out: it fails requests that the other backends serve"]
    assert (site.read().health, site.metric("nearload_backend_up", backend=bad.url)) == (0.5, 0)
    bad.seen.clear()
    assert await statuses(site, ask(), 140) == [200] * 140
    assert 0 < len(bad.seen) <= 5
    bad.handler = echo
    await statuses(site, POST, 120)
    assert site.warnings() == [] and site.read().health > 0.5


@pytest.mark.parametrize("status", [403, 404, 429, 500])
@pytest.mark.parametrize("broken", ["a", "b"])
async def test_a_site_that_fails_everything_is_ejected_and_readmitted(rig, status, broken):
    backends = {name: await rig.backend() for name in "ab"}
    a, b = [await rig.site(name, backend) for name, backend in backends.items()]
    a.plan({broken: 1.0}, b, service_ms=3_600_000)
    b.plan({"b": 1.0}, service_ms=3_600_000)
    backends[broken].handler = responding(reply(status=status))
    await statuses(a, POST, 45)
    assert a.read().ejected == {broken}
    assert await statuses(a, ask(), 70) == [200] * 70
    assert (a if broken == "a" else b).read().service.completed == 0
    backends[broken].handler = echo
    await statuses(a, POST, 120)
    assert not a.read().ejected


@pytest.mark.parametrize("failure", [responding(reply(status=503)), responding(reply(status=429)), hang_up])
async def test_a_path_that_fails_at_every_backend_ejects_nobody(rig, failure):
    async def app(request, wire):
        await (failure if request.head.target == b"/bad" else echo)(request, wire)

    a, b = [await rig.site(name, await rig.backend(app), await rig.backend(app)) for name in "ab"]
    a.plan({"a": 0.5, "b": 0.5}, b)
    for _ in range(3):
        assert 200 not in await statuses(a, ask("/bad"), 20)
        await rig.run_checks(after_s=1)  # a run of failures triggers a health check
        assert (a.read().health, b.read().health, a.read().ejected, a.warnings()) == (1, 1, set(), [])
        assert await statuses(a, POST, 10) == [200] * 10


async def test_a_get_that_crashes_its_backend_reaches_no_third_one(rig):
    backends = {name: await rig.backend(hang_up) for name in "abc"}
    a, b, c = [await rig.site(name, backend) for name, backend in backends.items()]
    a.plan({"a": 1.0}, b, c)
    assert (await a.exchange(ask())).status == 502
    assert sum(len(backend.seen) for backend in backends.values()) == 2
