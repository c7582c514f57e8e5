"""The sample backend and the load generator, over real sockets. All tests share one backend process."""

import csv
import http.client
import itertools
import json
import os
import random
import socket
import statistics
import subprocess
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports
from nearload.lab.rig.processes import NEARLOAD, wait_until
from nearload.lab.rig.services import SampleBackend
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Arrival, Load, Phase, RequestRecord, run_load, schedule, summarise
from nearload.lab.traffic.workload import draw_work_ms

NAME = "=São [b]Paulo"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    log = tmp_path_factory.mktemp("backend") / "log"
    with Ports() as ports, SampleBackend(NAME, ports.take(), BackendSettings(), log) as backend:
        yield backend


@pytest.fixture
def backend(running):
    """The shared backend, idle and with known settings."""
    wait_until(lambda: running.stats()["busy"] == 0)
    running.set(workers=2, work_ms=1, fail_status=0, hang_up=False, cpu=False, slowdown=1)
    running.set(kind="pool", tokens=0, orca=False)
    return running


def test_requests_queue_for_the_workers_and_latency_counts_from_the_schedule(backend):
    records = run_load([Arrival(0, backend.url, work_ms=50)] * 6)
    latencies = sorted(record.latency_ms for record in records)
    assert all(latency >= 50 * (1 + number // 2) for number, latency in enumerate(latencies))
    assert summarise(records).shares == {NAME: 1.0}


def test_the_load_is_open_loop_and_workers_change_at_run_time(backend):
    with ExitStack() as streams:
        # Two streams keep both workers for longer than any test runs, so nothing queued behind them can end.
        for _ in range(2):
            assert streams.enter_context(opened(backend, "/?tokens=10000&work_ms=600000")).recv(4096)
        with Load([Arrival(number / 1000, backend.url) for number in range(20)]) as load:
            wait_until(lambda: backend.stats()["queued"] == 20)
            backend.set(workers=0)
            assert backend.stats()["queued"] == 0
            assert summarise(load.wait()).failed == 0


@pytest.mark.parametrize("method", ["GET", "HEAD", "POST", "DELETE"])
def test_each_request_runs_once(backend, method):
    arrivals = schedule([Phase(0.1, {backend.url: 200})], method=method, poisson=False, body=b"x" * 100_000)
    assert [record.status for record in run_load(arrivals)] == [200] * 20
    executions = backend.stats()["executions"]
    assert [executions[arrival.id] for arrival in arrivals] == [1] * 20


def test_failures_are_recorded_and_never_retried(backend, ports):
    backend.set(hang_up=True)
    (closed,) = run_load([Arrival(0, backend.url, id="once")])
    assert (closed.error, backend.stats()["executions"]["once"]) == ("closed", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        (slow,) = run_load([Arrival(0, f"http://127.0.0.1:{silent.getsockname()[1]}")], timeout_s=0.02)
    backend.set(fail_status=503)
    others = run_load([Arrival(0, backend.url), Arrival(0, f"http://{ports.address()}")])
    assert summarise([closed, slow, *others]).failures == {"closed": 1, "timeout": 1, "503": 1, "refused": 1}
    assert fetch(f"{backend.url}/healthz").status == 503


def test_requests_beyond_the_limit_in_flight_are_recorded(backend):
    with Load([Arrival(0, backend.url)] * 5, max_in_flight=3) as load:
        assert summarise(load.wait()).failures == {"overrun": 2}


@pytest.mark.parametrize(
    ("response", "error"),
    [
        (b"HTTP/1.0 200 OK\r\n\r\nends at close", None),
        (b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n", None),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort", "closed"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n", "closed"),
        (b"SSH-2.0\r\n", "malformed"),
    ],
)
def test_only_a_complete_response_is_a_success(response, error):
    def serve():
        with server.accept()[0] as connection:
            connection.recv(4096)
            connection.sendall(response)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve).start()
        (record,) = run_load([Arrival(0, f"http://127.0.0.1:{server.getsockname()[1]}")])
    assert (record.error, record.ok) == (error, error is None)


def test_pipelined_requests_get_their_responses_in_order(backend):
    with socket.create_connection(("127.0.0.1", backend.port)) as client:
        client.sendall(b"GET /?work_ms=30 HTTP/1.1\r\n\r\nGET /?work_ms=2 HTTP/1.1\r\nConnection: close\r\n\r\n")
        lines = client.makefile().read().splitlines()
    assert [json.loads(line)["work_ms"] for line in lines if line.startswith("{")] == [30, 2]


def opened(backend, target):
    """A connection on which a request for `target` has been sent."""
    client = socket.create_connection(("127.0.0.1", backend.port), timeout=30)
    client.sendall(f"GET {target} HTTP/1.1\r\n\r\n".encode())
    return client


@pytest.mark.parametrize(("kind", "busy"), [("pool", 2), ("batching", 2), ("cores", 5), ("unlimited", 5)])
def test_the_kind_decides_how_many_run_at_once_and_a_stream_ends_with_its_client(backend, kind, busy):
    backend.set(kind=kind, tokens=10_000, work_ms=200_000)
    with ExitStack() as stack:
        # The others connect only now, so that they cannot take the workers before the first does.
        assert b'{"token": 1}' in stack.enter_context(opened(backend, "/")).recv(4096)
        for _ in range(4):
            stack.enter_context(opened(backend, "/"))
        wait_until(lambda: (stats := backend.stats())["busy"] + stats["queued"] == 5)
        assert backend.stats()["busy"] == busy
    wait_until(lambda: backend.stats()["busy"] == 0)


@pytest.mark.parametrize("cpu", [False, True])
def test_tokens_are_chunks_and_the_connection_goes_on(backend, cpu):
    backend.set(cpu=cpu)
    lines = [{"token": 1}, {"token": 2}, {"token": 3}, {"site": NAME, "work_ms": 1}]
    with closing(http.client.HTTPConnection(backend.address)) as client:
        for method, expected in (("GET", lines), ("HEAD", []), ("GET", lines)):
            client.request(method, "/", headers={"X-Tokens": "3"})
            response = client.getresponse()
            assert response.headers["Transfer-Encoding"] == "chunked"
            assert list(map(json.loads, response.read().splitlines())) == expected
    with socket.create_connection(("127.0.0.1", backend.port)) as old:
        old.sendall(b"GET /?tokens=3 HTTP/1.0\r\n\r\n")
        assert list(map(json.loads, old.makefile("rb").read().partition(b"\r\n\r\n")[2].splitlines())) == lines


def test_long_polls_use_no_worker(backend):
    with ExitStack() as stack:
        for _ in range(10):
            stack.enter_context(opened(backend, "/?hold_ms=600000"))
        wait_until(lambda: backend.stats()["held"] == 10)
        page, poll = run_load([Arrival(0, backend.url), Arrival(0.001, backend.url, headers={"X-Hold-Ms": "50"})])
    assert (page.status, poll.status, backend.stats()["held"]) == (200, 200, 10)
    assert poll.latency_ms >= 50


def test_a_request_can_ask_to_fail(backend):
    assert fetch(f"{backend.url}/?work_ms=600000", headers={"X-Fail": "429"}).status == 429
    assert fetch(backend.url).status == 200


@pytest.mark.parametrize("query", ["fail_status=200", "tokens=1.5", "tokens=10001", "hold_ms=-1", "work_ms=%ff"])
def test_a_bad_query_parameter_is_named(backend, query):
    response = fetch(f"{backend.url}/?{query}")
    assert response.status == 400
    assert f"?{query.partition('=')[0]}=" in response.json()["error"]


def test_orca_reports_the_utilisation_of_the_workers(backend):
    assert "Endpoint-Load-Metrics" not in fetch(backend.url).headers
    backend.set(orca=True, workers=1)
    form, _, report = fetch(f"{backend.url}/?work_ms=500").headers["Endpoint-Load-Metrics"].partition(" ")
    metrics = dict(item.split("=") for item in report.split(","))
    assert form == "TEXT"
    assert float(metrics["application_utilization"]) == pytest.approx(1, abs=0.02)
    assert float(metrics["named_metrics.crowding"]) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("pattern", "least", "most"), [("poisson", 0.9, 1.1), ("bursts", 3, 9), ("groups", 3, 9)])
def test_a_pattern_keeps_the_rate_and_changes_the_gaps(pattern, least, most):
    times = [arrival.at_s for arrival in schedule([Phase(100, {"a": 200})] * 2, pattern=pattern)]
    gaps = [later - earlier for earlier, later in itertools.pairwise(times)]
    assert len(times) == pytest.approx(40_000, rel=0.1)
    assert min(gaps) >= 0
    assert least < statistics.pstdev(gaps) / statistics.fmean(gaps) < most


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs /proc")
def test_cpu_work_uses_the_processor(backend):
    def cpu_seconds():
        fields = Path(f"/proc/{backend.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    backend.set(cpu=True, slowdown=2)
    before = cpu_seconds()
    assert fetch(f"{backend.url}/?work_ms=100").json()["work_ms"] == 200
    assert cpu_seconds() - before >= 0.17


@pytest.mark.parametrize(
    "body", [b'{"workers": -1}', b'{"wrokers": 1}', b"[]", b"{", b'{"work_ms": "x"}', b'{"kind": "database"}']
)
def test_bad_settings_change_nothing(backend, body):
    assert fetch(f"{backend.url}/_lab/settings", "POST", body).status == 400
    assert fetch(f"{backend.url}/?work_ms=nan").status == 400
    assert fetch(f"{backend.url}/_lab/settings").json()["workers"] == 2


@pytest.mark.parametrize(
    ("distribution", "variation"), [("constant", 0), ("exponential", 1), ("heavy", 1.8), ("mixed", 2.5)]
)
def test_work_has_the_stated_mean(distribution, variation):
    rng = random.Random(1)
    work = [draw_work_ms(distribution, 50, rng) for _ in range(60_000)]
    assert statistics.fmean(work) == pytest.approx(50, rel=0.03)
    assert statistics.pstdev(work) / 50 == pytest.approx(variation, rel=0.15)


def test_a_seed_gives_the_same_requests_at_other_urls():
    def requests(one, other, seed):
        phases = [Phase(10, {one: 100, other: 0}), Phase(10, {one: 20, other: 300})]
        return [(a.at_s, a.url == one, a.work_ms) for a in schedule(phases, seed=seed, work_ms=5, distribution="heavy")]

    first = requests("a", "b", 1)
    assert first == requests("z", "y", 1) != requests("a", "b", 2)
    assert first == sorted(first)
    assert sum(at < 10 for at, *_ in first) == pytest.approx(1000, rel=0.1)
    assert sum(not is_one for _, is_one, _ in first) == pytest.approx(3000, rel=0.1)


def test_a_summary_covers_the_successes_in_its_window():
    records = [RequestRecord(Arrival(number, "u"), number + 1, 200, None, "a") for number in range(200)]
    summary = summarise([*records, RequestRecord(Arrival(5, "u"), 1e6, 502, None, None)], until_s=100)
    assert (summary.requests, summary.failed, summary.mean_ms, summary.p50_ms, summary.p99_ms) == (101, 1, 50.5, 50, 99)


def test_the_load_command_reports_and_writes_records(backend, tmp_path, run_cli):
    urls, path = [f"{backend.url}/a", f"{backend.url}/b"], tmp_path / "records.csv"
    _, printed, _ = run_cli("load", *urls, "--phase=0.1:100,0", "--phase=0.1:50", "--even", "--json", "--records", path)
    assert [json.loads(printed)["urls"][url]["requests"] for url in urls] == [15, 5]
    with path.open() as file:
        assert [(row["status"], row["site"]) for row in csv.DictReader(file)] == [("200", f"'{NAME}")] * 20
    status, printed, _ = run_cli("load", backend.url, "--seconds=0.1", "--even")
    assert status == 0
    assert f"{NAME} 100%" in printed
    mixed = ["--pattern=groups", "--rate=3000", "--seconds=0.1", "--work-ms=0.1", "--distribution=mixed", "--json"]
    expected = schedule([Phase(0.1, {backend.url: 3000})], pattern="groups")
    _, printed, _ = run_cli("load", backend.url, *mixed)
    assert json.loads(printed)["requests"] == len(expected) > 0
    backend.set(fail_status=500)
    status, _, _ = run_cli("load", backend.url, "--seconds=0.1", "--even")
    assert status == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["load", "ftp://127.0.0.1"], "is not a URL"),
        (["load", "{url}", "--phase", "10:1,2"], "2 rates for 1 URLs"),
        (["load", "{url}", "--rate", "1e9"], "limit of 2,000,000"),
        (["load", "{url}", "--header", "A: b\r\nC: d"], "on one line"),
        (["load", "{url}", "--even", "--pattern", "bursts"], "--even or --pattern"),
        (["backend", "--kind", "database"], "--kind is one of pool, cores, batching, unlimited"),
        (["backend", "--listen", "{address}", "--work-ms", "nan"], "--work-ms is from 0"),
    ],
)
def test_bad_options_get_one_line(backend, run_cli, arguments, cause):
    status, _, errors = run_cli(*(argument.format(url=backend.url, address=backend.address) for argument in arguments))
    assert (status, errors.count("\n")) == (1, 1)
    assert cause in errors


def test_a_port_in_use_gets_one_line(backend):
    """In a process of its own, since the command installs signal handlers before it listens."""
    done = subprocess.run([*NEARLOAD, "backend", "--listen", backend.address], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "Address already in use" in done.stderr
