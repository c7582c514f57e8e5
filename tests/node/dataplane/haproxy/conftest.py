import tempfile
from pathlib import Path

import pytest

from nearload.lab.rig.ports import Ports
from tests.node.dataplane.haproxy.rig import PROGRAM, Rig


@pytest.fixture
def folder():
    """pytest's own are too long for the path of a Unix socket."""
    if not PROGRAM:
        pytest.skip("needs haproxy")
    with tempfile.TemporaryDirectory(prefix="nl-") as name:
        yield Path(name)


@pytest.fixture
def rig(folder):
    with Ports() as ports:
        rig = Rig(folder, ports)
        yield rig
        rig.close()
