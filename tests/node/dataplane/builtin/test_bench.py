import re
import subprocess

import pytest

from nearload.lab.bench import programs
from nearload.lab.rig.processes import NEARLOAD


@pytest.mark.skipif(
    not all(map(programs.find, ("wrk", "nginx", "haproxy", "envoy"))), reason="needs wrk and the proxies"
)
def test_every_contender_serves_the_benchmark_without_errors():
    command = [*NEARLOAD, "bench", "forward", "--only", "latency", "--rounds", "1", "--seconds", "1"]
    printed = subprocess.check_output(command, text=True)
    rows = re.findall(r"^(\S.*?) +([\d.]+) +-?[\d.]+ +[\d.]+ +(\d+) *$", printed, re.MULTILINE)
    assert [name for name, _, _ in rows] == ["no proxy", "HAProxy", "nginx", "Envoy", "nearload"]
    assert all(float(median_ms) > 0 and errors == "0" for _, median_ms, errors in rows)
