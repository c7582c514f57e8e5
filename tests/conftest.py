import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
