import pytest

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
