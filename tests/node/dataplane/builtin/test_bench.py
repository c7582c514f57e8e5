import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from nearload.lab.bench import programs
from nearload.lab.rig.processes import NEARLOAD


@pytest.fixture(scope="module")
def benchmarks():
    """Both at once, since only their errors are judged."""
    command = [*NEARLOAD, "bench", "forward", "--rounds", "1", "--seconds", "1", "--only"]
    with ThreadPoolExecutor() as pool:
        return {
            part: pool.submit(subprocess.check_output, [*command, part], text=True) for part in ("latency", "http2")
        }


@pytest.mark.skipif(
    not all(map(programs.find, ("wrk", "nginx", "haproxy", "envoy"))), reason="needs wrk and the proxies"
)
def test_every_contender_serves_the_benchmark_without_errors(benchmarks):
    printed = benchmarks["latency"].result()
    rows = re.findall(r"^(\S.*?) +([\d.]+) +-?[\d.]+ +[\d.]+ +(\d+) *$", printed, re.MULTILINE)
    assert [name for name, _, _ in rows] == ["no proxy", "HAProxy", "nginx", "Envoy", "nearload"]
    assert all(float(median_ms) > 0 and errors == "0" for _, median_ms, errors in rows)


@pytest.mark.skipif(not all(map(programs.find, ("wrk", "h2load", "nginx"))), reason="needs wrk, h2load and nginx")
def test_the_bare_server_and_every_proxy_serve_http_2_without_errors(benchmarks):
    printed = benchmarks["http2"].result()
    rows = re.findall(r"^(\S.*?)  +([\d,.]+) .* (\d+) *$", printed, re.MULTILINE)
    assert (rows[0][0], rows[-1][0]) == ("bare h2 server", "nearload")
    assert all(float(rate.replace(",", "")) > 0 and errors == "0" for _, rate, errors in rows)
