"""A backend is taken out only for its own faults: not for being busy, nor for a fault of the forwarder."""

import asyncio
import errno
import re

import pytest

from node.dataplane.builtin.upstream.dialer import Dialer
from tests.node.dataplane.builtin.rig import Held, ask, echo, reply, silent, until

pytestmark = pytest.mark.usefixtures("virtual_time")

CHECKED = {"health": {"path": "/health", "interval_s": 0.01, "ramp_s": 0, "failures": 2}}


async def more_checks(rig, backend, count):
    wanted = len(backend.checks) + count
    for _ in range(count):
        await rig.run_checks(after_s=0.02)
    assert len(backend.checks) == wanted


@pytest.mark.parametrize("protocol", ["http1", "http2"])
async def test_a_connection_whose_client_left_during_the_dial_is_not_kept(front, rig, http2, monkeypatch, protocol):
    backend = await (http2 if protocol == "http2" else rig).backend()
    dialling, may_connect, dial = asyncio.Event(), asyncio.Event(), Dialer._dial_ip

    async def slow_dial(self, *arguments):
        if self.address.port == backend.port:
            dialling.set()
            await may_connect.wait()
        return await dial(self, *arguments)

    monkeypatch.setattr(Dialer, "_dial_ip", slow_dial)
    site = await front(backend.url, backend={"protocol": protocol})
    wire = await site.connect()
    wire.send(ask())
    await dialling.wait()
    wire.reset()
    await rig.settled()
    may_connect.set()
    if protocol == "http2":
        await until(lambda: backend.wires and backend.wires[0].lost)
    else:
        await until(lambda: backend.accepted and not backend.wires)
    assert (await site.exchange(ask())).status == 200


async def test_good_responses_outweigh_checks_that_time_out(rig, caplog):
    held = Held()

    async def busy(request, wire):
        await {b"/health": silent, b"/slow": held, b"/": echo}[request.head.target](request, wire)

    site = await rig.front(busy, relayed=False, backend={"health": {**CHECKED["health"], "timeout_s": 0.05}})
    slow = asyncio.ensure_future(site.exchange(ask("/slow")))
    await until(lambda: site.backend.seen)
    for _ in range(4):
        assert (await site.exchange(ask())).status == 200
        await rig.run_checks(after_s=0.02)
    assert "is out" not in caplog.text

    for _ in range(2):
        await rig.run_checks(after_s=0.02)
    cause = "GET /health: no response within backend.health.timeout_s"
    assert site.warnings() == [f"backend {site.backend.url} is out: {cause}"]
    held.release()
    assert (await slow).status == 200
    await rig.pass_time(0)
    assert site.read().health == 1


async def test_good_responses_do_not_outweigh_a_check_that_is_refused(rig):
    async def draining(request, wire):
        if request.head.target == b"/health":
            await site.exchange(ask())
        wire.send(reply(status=503 if request.head.target == b"/health" else 200))

    site = await rig.front(draining, relayed=False, backend=CHECKED)
    await more_checks(rig, site.backend, 3)
    assert site.warnings() == [f"backend {site.backend.url} is out: GET /health: it returns 503"]


@pytest.mark.parametrize("protocol", ["http1", "http2"])
async def test_a_check_names_its_host_and_skips_interim_responses(rig, http2, protocol):
    async def strict(request, wire):
        wire.send(b"HTTP/1.1 103 Hints\r\n\r\n" + reply(status=200 if request["host"] == "app.example" else 400))

    async def strict2(stream):
        stream.send_head([(":status", "103")])
        await stream.respond(status=200 if stream[":authority"] == "app.example" else 400)

    backend = await (http2.backend(strict2) if protocol == "http2" else rig.backend(strict))
    site = await rig.site("a", backend, backend={"protocol": protocol, **CHECKED})
    await more_checks(rig, backend, 3)
    assert re.search("it returns 400$", site.warnings()[0])
    site.change(backend={"health": {"host": "app.example"}})
    await more_checks(rig, backend, 3)
    assert (site.warnings(), site.read().health) == ([], 1)


async def test_running_out_of_files_takes_nobody_out_and_a_request_waits_for_one(front, rig, monkeypatch):
    async def no_files(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    site = await front(backend=CHECKED, limits={"retry_budget": 0})
    site.change(timeouts={"queue_s": 1})
    with monkeypatch.context() as patch:
        patch.setattr(Dialer, "_dial_ip", no_files)
        refused = asyncio.gather(*(site.exchange(ask()) for _ in range(4)))
        await rig.pass_time_until(refused.done, step_s=0.15)
        assert {response.status for response in await refused} == {503}
        assert any("limit on open files" in response["proxy-status"] for response in await refused)
        assert [warning for warning in site.warnings() + site.server.warnings() if site.backend.url in warning] == []
        assert (site.server.read().health, site.read().failing, site.read().ejected) == (1, set(), set())
        site.change(timeouts={"queue_s": 20})
        waiting = asyncio.ensure_future(site.exchange(ask()))
        await until(lambda: site.read().open_requests)
    assert (await waiting).status == 200
