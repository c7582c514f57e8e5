"""A real daemon that is starved of processor time."""

import signal
import time

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule
from tests.cluster.sites import PATIENT

BACKEND = BackendSettings(workers=16, work_ms=100, distribution="constant")


def test_lag_is_a_warning_and_a_metric_and_is_not_taken_for_service_time():
    with Cluster([SiteSpec("a", BACKEND)], config=PATIENT) as cluster:
        site = cluster["a"]

        def starve():
            """Lets the daemon run for a tenth of the time, for three seconds. Returns its status just after."""
            for _ in range(6):
                site.signal(signal.SIGSTOP)
                time.sleep(0.5)
                site.signal(signal.SIGCONT)
                time.sleep(0.05)
            status = site.status()
            return status if any("event loop lags" in warning for warning in status["warnings"]) else None

        with Load(schedule([Phase(100, {site.url: 10})], poisson=False)):
            before_ms = cluster.wait_until(lambda: site.members()["a"]["service_ms"])
            status = cluster.wait_until(starve)
        assert status["event_loop_lag_ms"] > 50
        assert status["members"][0]["service_ms"] < max(2 * before_ms, 250)
        assert b"nearload_event_loop_lag_seconds " in fetch(f"{site.admin_url}/metrics").body
