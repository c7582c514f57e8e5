"""Fixtures for tests that run real HAProxy processes. `rig.py` has the classes behind them."""

import socket

import pytest

from node.dataplane import resolver
from node.dataplane.haproxy import plane
from tests.node.dataplane.haproxy.rig import new_rig, short_folder


@pytest.fixture
def folder():
    with short_folder() as path:
        yield path


@pytest.fixture
def quick_polls(monkeypatch):
    monkeypatch.setattr(plane, "POLL_INTERVAL_S", 0.03)
    monkeypatch.setattr(plane, "MIN_POLL_INTERVAL_S", 0.01)


@pytest.fixture
def rig(folder, quick_polls):
    with new_rig(folder) as made:
        yield made


@pytest.fixture
def dns(monkeypatch):
    """A dict from host names to their addresses, which replaces DNS for the daemon. Other names do not resolve."""
    records = {}

    async def resolve(host):
        if host not in records:
            raise socket.gaierror(f"no record of {host}")
        return list(records[host])

    monkeypatch.setattr(resolver, "resolve", resolve)
    monkeypatch.setattr(resolver, "RESOLVE_EVERY_S", 0.01)
    return records
