import pytest

from nearload.lab.rig.releases import FIRST_RELEASE, RevisionMissing, unpack


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    try:
        return unpack(FIRST_RELEASE, tmp_path_factory.mktemp("release"))
    except RevisionMissing as error:
        pytest.skip(f"needs the first release: {error}")
