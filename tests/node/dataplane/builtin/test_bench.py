"""`nearload bench forward`: its arithmetic, and that every contender in it serves without errors."""

import re
import subprocess

import pytest

from nearload.lab.bench import programs
from nearload.lab.bench.forward.load_tools import ToolRun
from nearload.lab.bench.forward.rates import ContenderRuns
from nearload.lab.rig.processes import NEARLOAD


def test_rates_are_compared_round_by_round_so_that_drift_cancels():
    def runs(*rates):
        return ContenderRuns("any", [ToolRun(rate, 1, 0, 1, 1) for rate in rates])

    reference, half = runs(100, 400, 200, 800, 600), runs(50, 200, 100, 400, 300)
    assert (half.rate, half.ratio_to(reference), half.margin_to(reference)) == (200, 0.5, 0)
    assert runs(50).margin_to(runs(100)) is None


def benchmark(part):
    command = [*NEARLOAD, "bench", "forward", "--rounds", "1", "--seconds", "1", "--only", part]
    return subprocess.check_output(command, text=True)


@pytest.mark.system
@pytest.mark.skipif(
    not all(map(programs.find, ("wrk", "nginx", "haproxy", "envoy"))), reason="needs wrk and the proxies"
)
def test_every_contender_serves_the_benchmark_without_errors():
    printed = benchmark("latency")
    rows = re.findall(r"^(\S.*?) +([\d.]+) +-?[\d.]+ +[\d.]+ +(\d+) *$", printed, re.MULTILINE)
    assert [name for name, _, _ in rows] == ["no proxy", "HAProxy", "nginx", "Envoy", "nearload"]
    assert all(float(median_ms) > 0 and errors == "0" for _, median_ms, errors in rows)


@pytest.mark.system
@pytest.mark.skipif(not all(map(programs.find, ("wrk", "h2load", "nginx"))), reason="needs wrk, h2load and nginx")
def test_the_bare_server_and_every_proxy_serve_http_2_without_errors():
    printed = benchmark("http2")
    rows = re.findall(r"^(\S.*?)  +([\d,.]+) .* (\d+) *$", printed, re.MULTILINE)
    assert (rows[0][0], rows[-1][0]) == ("bare h2 server", "nearload")
    assert all(float(rate.replace(",", "")) > 0 and errors == "0" for _, rate, errors in rows)
