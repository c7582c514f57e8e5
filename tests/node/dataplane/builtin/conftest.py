"""Fixtures for the tests of the built-in forwarder, which run on uvloop as the daemon does."""

import asyncio
import logging
import random
from types import SimpleNamespace

import pytest
import uvloop

from tests.node.dataplane.builtin.rig import DEADLINE_S, Rig
from tests.node.dataplane.builtin.rig_http2 import Http2, echo


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
async def rig(tmp_path, caplog):
    """A `Rig`. Fails the test if a callback raised, an error was logged, or a request is still counted at the end."""
    crashes = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: crashes.append(context))
    made = Rig(tmp_path)
    yield made
    await made.close()
    assert crashes == []
    assert [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []
    for site in made.sites:
        counters = site.read()
        assert (counters.open_requests, counters.in_service, counters.queued) == (0, 0, 0)


@pytest.fixture
def virtual_time(rig, monkeypatch):
    """Makes a test repeatable on a machine of any speed.

    Only `rig.pass_time` moves the clock and sweeps. Probes of peers get ample real time, and random choices are seeded.
    """
    rig.stop_clock()
    monkeypatch.setattr("node.dataplane.builtin.forwarder.SWEEP_S", 1e6)
    monkeypatch.setattr("node.dataplane.builtin.upstream.peers.PROBE_TIMEOUT_S", DEADLINE_S)
    monkeypatch.setattr("node.dataplane.builtin.proxy.service.random", SimpleNamespace(Random=lambda: random.Random(1)))


@pytest.fixture(params=["local", "relayed"])
def front(rig, request):
    """Puts one site, or two with a relay between them, in front of a handler or a URL."""

    async def make(handler=None, tls=False, **config):
        return await rig.front(handler, relayed=request.param == "relayed", tls=tls, **config)

    return make


@pytest.fixture
async def http2(rig):
    made = Http2(rig)
    yield made
    made.close()


@pytest.fixture
def front2(front, http2):
    """Like `front`, for a backend that speaks HTTP/2."""

    async def make(handler=echo, backend=None, **config):
        server = await http2.backend(handler)
        site = await front(server.url, backend={"protocol": "http2", **(backend or {})}, **config)
        site.backend = server
        return site

    return make
