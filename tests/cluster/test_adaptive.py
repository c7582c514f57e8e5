"""Adaptive routing and learnt capacity on real daemons."""

import csv
import subprocess

import pytest

from nearload.lab.bench import programs
from nearload.lab.bench.latency.proxies import PROXIES
from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.processes import NEARLOAD
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Arrival, Load, Phase, run_load, schedule, summarise
from tests.cluster.sites import PATIENT


@pytest.mark.system
def test_a_daemon_learns_its_backends_workers():
    site = SiteSpec("only", BackendSettings(workers=6, work_ms=300), config={"backend": {"concurrency": None}})
    with Cluster([site]) as cluster:
        assert cluster["only"].status()["concurrency_source"] == "learning"

        def learnt():
            status = cluster["only"].status()
            return status["concurrency_source"] == "learnt" and 5 <= status["concurrency"] <= 7

        with Load(schedule([Phase(100, {cluster["only"].url: 18})])):
            cluster.wait_until(learnt, 100, "6 workers to be learnt")


def test_a_burst_spills_at_once_but_only_to_trusted_sites():
    backend = BackendSettings(workers=2, work_ms=500, distribution="constant")
    sites = [SiteSpec(name, backend) for name in ("own", "friend", "stranger")]
    config = PATIENT | {"routing": "adaptive", "trust": {"send_deny": ["stranger"]}}
    with Cluster(sites, rtt_ms=20, config=config) as cluster:
        own = cluster["own"]
        calm = summarise(run_load(schedule([Phase(2, {site.url: 2 for site in cluster})], poisson=False)))
        assert calm.failed == 0
        cluster.wait_until(lambda: all(member["service_ms"] for member in own.status()["members"]))
        # All of it arrives before any plan can change.
        burst = summarise(run_load(Arrival(0, own.url) for _ in range(12)))
        assert burst.failed == 0
        assert burst.shares.keys() == {"own", "friend"}
        assert burst.shares["friend"] >= 0.25


@pytest.mark.alone
def test_the_latency_command_runs_every_balancer_on_the_same_requests(tmp_path):
    if missing := [proxy for proxy, _ in PROXIES.values() if not programs.find(proxy)]:
        pytest.skip(f"needs {missing[0]}")
    options = (
        "--site warsaw --site london --workers 2,6 --scene one-hot --work-ms 200 --seconds 2 --warm-up 0 --seeds 1"
    )
    command = [*NEARLOAD, "bench", "latency", *options.split(), "--at-once=18", "--csv", "out.csv", "--plot", "out.png"]
    subprocess.run(command, cwd=tmp_path, check=True)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["balancer"] for row in rows] == ["direct", *PROXIES, "fractions", "steered", "adaptive"]
    assert {(row["requests"], row["errors"]) for row in rows} == {(rows[0]["requests"], "0")}
    assert all(0 < float(row["avoidable_ms"]) < float(row["mean_ms"]) for row in rows)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
