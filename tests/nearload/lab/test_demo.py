"""`nearload demo`, its script and its built-in cities."""

import os
import re
import signal
import subprocess
import urllib.parse
from pathlib import Path

import pytest

from nearload.lab.demo.script import DemoScript
from nearload.lab.geography import round_trip_ms
from nearload.lab.rig.ports import accepts
from nearload.lab.rig.processes import NEARLOAD, wait_until


def start_demo(folder, *options):
    """Start the demo in a session of its own, so that `processes_of` can find its descendants."""
    return subprocess.Popen(
        [*NEARLOAD, "demo", *map(str, options)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env={**os.environ, "TMPDIR": str(folder), "NEARLOAD_NAME": "must not reach the daemons"},
        start_new_session=True,
    )


def processes_of(session):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, its_session = path.read_text().rpartition(")")[2].split()[:4]
        except (OSError, ValueError):
            continue
        if int(its_session) == session and state != "Z":
            found.append(path.parent.name)
    return found


def results_in(output):
    """The columns of the final table: each run's label, percentage of relayed requests, and number of requests."""
    row = r"^ *(kept local|fractions|adaptive) +[\d,.]+ +[\d,.]+ +<?(\d+)% +([\d,]+) +\d+ *$"
    return zip(*re.findall(row, output, re.M), strict=True)


def test_a_short_demo_compares_the_same_requests_and_cleans_up(tmp_path):
    with start_demo(tmp_path, "--seconds=2", "--routing=adaptive", "--site=warsaw", "--site=london") as demo:
        output = demo.stdout.read()
    assert demo.returncode == 0, output
    labels, _, requests = results_in(output)
    assert labels == ("kept local", "adaptive")
    assert len(set(requests)) == 1
    assert processes_of(demo.pid) == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.system
def test_both_modes_relay_the_same_requests_that_are_kept_local(tmp_path):
    latency, scratch = tmp_path / "latency.csv", tmp_path / "scratch"
    latency.write_text(",[red]a,b,c\n[red]a,0,10,5\nb,inf,0,5\nc,5,5,0\n")
    scratch.mkdir()
    # The first site is hot for 6 s, so several lines of output show its plan even on a slow machine.
    with start_demo(scratch, "--seconds", 16, "--latency", latency, "--site", "[RED]a", "--site", "b") as demo:
        output = demo.stdout.read()
    assert demo.returncode == 0, output
    labels, relayed, requests = results_in(output)
    assert labels == ("kept local", "fractions", "adaptive")
    assert [int(share) > 0 for share in relayed] == [False, True, True], output
    assert len(set(requests)) == 1
    assert re.search(r"\[red\]a -> b \d+%", output)
    assert "b -> [red]a" not in output
    assert processes_of(demo.pid) == []
    assert list(scratch.iterdir()) == []


@pytest.mark.system
@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs /proc")
def test_ctrl_c_leaves_nothing_behind(tmp_path):
    with start_demo(tmp_path) as demo:
        seen = ""
        while "; mean " not in seen:
            seen += (line := demo.stdout.readline())
            assert line, seen
        port = urllib.parse.urlsplit(re.search(r"http://\S+", seen)[0]).port
        assert accepts(port)
        assert len(processes_of(demo.pid)) > 15
        os.killpg(demo.pid, signal.SIGINT)
        assert "Traceback" not in demo.stdout.read()
    assert demo.returncode == 130
    assert "warsaw" in seen
    wait_until(lambda: not processes_of(demo.pid))
    assert list(tmp_path.iterdir()) == []


def test_a_misspelt_site_gets_one_line(tmp_path):
    (tmp_path / "latency.csv").write_text(",paris,rome\nparis,0,10\nrome,10,0\n")
    with start_demo(tmp_path, "--latency", tmp_path / "latency.csv", "--site", "pariss") as demo:
        (line,) = demo.stdout.read().splitlines()
    assert re.search("no site 'pariss'.*did you mean .paris", line)


def test_round_trips_follow_distance():
    # 5,570 km each way, at 200 km/ms with a detour of 1.4
    assert round_trip_ms("london", "new-york") == pytest.approx(78, abs=1)
    assert round_trip_ms("london", "london") == 0


def test_a_long_run_repeats_the_script():
    phases = DemoScript(["a", "b", "c", "d"], [[0, 9, 5, float("inf")]], seconds=48, seed=0).phases
    assert [phase.hot for phase in phases] == [None, "a", "b", None] * 2
    assert [phase.start_s for phase in phases] + [48] == [0] + [phase.end_s for phase in phases]
