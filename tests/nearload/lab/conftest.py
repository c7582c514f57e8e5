import pytest

from nearload.lab.rig.ports import Ports


@pytest.fixture
def ports():
    with Ports() as ports:
        yield ports
