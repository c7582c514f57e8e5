"""Settings and fixtures for the whole suite."""

import functools
import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from nearload.lab.rig.releases import RELEASES, RevisionMissing, unpack

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the measured data sets in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A function from a version number to that release, unpacked from the git history."""

    @functools.cache
    def unpacked(version):
        try:
            return unpack(version, tmp_path_factory.mktemp("release"))
        except RevisionMissing as error:
            pytest.skip(f"needs nearload {version}: {error}")

    return unpacked


@pytest.fixture(scope="session", params=RELEASES)
def release(request, released):
    """Each earlier release in turn."""
    return released(request.param)


def pytest_collection_finish():
    # Many tests run servers in this process. A full collection over all the test modules would stall those.
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The markers `docker` and `alone` imply `system`."""
    for item in items:
        if item.get_closest_marker("docker") or item.get_closest_marker("alone"):
            item.add_marker("system")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With FORBID_SKIPS set, as in CI, a test that skips fails."""
    report = yield
    if report.skipped and os.environ.get("FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, though everything should be installed: {report.longrepr}"
    return report
