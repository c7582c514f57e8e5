import pytest

from nearload.lab.ports import Ports


@pytest.fixture
def ports():
    with Ports() as ports:
        yield ports
