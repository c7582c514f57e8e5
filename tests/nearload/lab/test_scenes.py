"""The latency simulation: its scenes, its baselines and its input, and nearload's standing in it."""

import csv
import statistics

import pytest

from coordinator.model.costs import QueueCost
from nearload.inputs.reading import ReadOptions
from nearload.lab.bench.latency.baselines import First, LeastConnections, Waterfall, waterfall_shares
from nearload.lab.bench.latency.conversations import AffinityDaemon, BoundedHashing
from nearload.lab.bench.latency.daemons import NearloadPolicy
from nearload.lab.bench.latency.inputs import read_topology, read_trace
from nearload.lab.bench.latency.results import Comparison, LatencyResult
from nearload.lab.bench.latency.scenes import SCENE_NAMES, Topology, make_scene
from nearload.lab.bench.latency.simulation import run, simulate
from nearload.lab.bench.latency.steered import SteeringDaemon
from node.errors import UserError

TOPOLOGY = Topology("abcd", [4, 6, 4, 6], [[0, 15, 40, 90], [15, 0, 30, 80], [40, 30, 0, 60], [90, 80, 60, 0]])


def test_the_engine_agrees_with_erlang():
    scene = make_scene("calm", Topology("ab", [2, 2], [[0, 9], [9, 0]]), 10, "exponential", 1000, 200_000)
    result = run(scene, scene.requests(1), Waterfall(0.9))
    assert result.mean_ms == pytest.approx(QueueCost(10, 2).cost(0.08) / 0.08, rel=0.03)


def test_a_waterfall_fills_the_nearest_sites_to_its_threshold():
    rows = waterfall_shares(TOPOLOGY, [2, 0.5, 0, 0], [1, 1, 1, 1], 0.8)
    assert rows[0] == pytest.approx([0.4, 0.15, 0.4, 0.05])
    assert rows[1] == pytest.approx([0, 1, 0, 0])


@pytest.mark.parametrize("name", [name for name in SCENE_NAMES if name != "trace"])
def test_a_scene_asks_for_the_demand_of_its_phases(name):
    scene = make_scene(name, TOPOLOGY, 20, "constant", 2000, 8000)
    ends = [phase.from_ms for phase in scene.phases[1:]] + [scene.end_ms]
    due = sum(scene.rates(phase)[0] * (end - phase.from_ms) for phase, end in zip(scene.phases, ends, strict=True))
    assert sum(request.origin == 0 for request in scene.requests(1)) == pytest.approx(due, rel=0.1)


@pytest.mark.parametrize(
    ("name", "most"), [("calm", 1.03), ("hot-region", 0.97), pytest.param("tight", 0.97, marks=pytest.mark.system)]
)
def test_adaptive_routing_with_learnt_capacity_beside_the_best_baseline(name, most):
    scene = make_scene(name, TOPOLOGY, 100, "exponential", 10_000, 25_000)
    comparison = Comparison(list(simulate(scene, 1, fractions=False)))
    assert comparison.ratio("mean_ms") < most
    assert comparison.ratio("p99_ms") < 1.1


@pytest.mark.parametrize(("name", "pattern", "most"), [("hot-region", "poisson", 0.97), ("calm", "groups", 1.08)])
def test_steered_haproxy_beside_the_best_fixed_rule(name, pattern, most):
    scene = make_scene(name, TOPOLOGY, 100, "exponential", 6000, 14_000, pattern=pattern)
    balancers = NearloadPolicy("adaptive", 1, SteeringDaemon), LeastConnections(), First()
    steered, *others = (run(scene, scene.requests(1), each).mean_ms for each in balancers)
    assert steered < most * min(others)


@pytest.mark.system
def test_latency_settles_within_two_seconds_of_a_step():
    scene = make_scene("step", TOPOLOGY, 50, "exponential", 4000, 10_000)
    runs = [run(scene, scene.requests(seed), NearloadPolicy("adaptive", seed)) for seed in range(3)]
    assert statistics.fmean(result.after_step for result in runs) < 1.2


def test_a_balancer_does_not_win_by_failing_requests():
    results = [
        LatencyResult("calm", 1, "constant", name, 1, 100, errors, mean_ms, 0, 0, None)
        for name, errors, mean_ms in (("drops", 50, 10), ("serves", 0, 20), ("adaptive", 0, 15))
    ]
    assert Comparison(results).ratio("mean_ms") == 0.75


@pytest.mark.parametrize(
    "text",
    [
        "time,size\n10,1\n11,2\n14,3\n",
        "\ufeffSize;Time\r\n3;1,4\r\n1;1,0\r\n2;1,1",
        "TIMESTAMP,ContextTokens,GeneratedTokens\n2023-11-16 23:59:59.0000000,9,10\n"
        "2023-11-17T01:00:00+01:00,9,20\n2023-11-17 00:00:03Z,9,30",
    ],
)
def test_traces_in_common_formats_are_read(tmp_path, text):
    (tmp_path / "trace.csv").write_text(text, encoding="utf-8")
    times, sizes = read_trace(tmp_path / "trace.csv")
    assert [at / times[-1] for at in times] == pytest.approx([0, 0.25, 1])
    assert sizes == pytest.approx([0.5, 1, 1.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time\n1\n", "lacks size"),
        ("time,size\n1,1\n2,-1\n", "line 3: size is negative"),
        ("time,size\n01/02/2024,1\n", "line 2: time '01/02/2024'"),
        ("time,size\n1,1\n1,2\n", "two different times"),
    ],
)
def test_a_bad_trace_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "trace.csv").write_text(text)
    with pytest.raises(UserError, match=cause):
        read_trace(tmp_path / "trace.csv")


def test_the_published_trace_and_matrix_play_as_they_are(shared_data):
    trace = read_trace(shared_data / "azure-llm-2023" / "AzureLLMInferenceTrace_conv.csv")
    topology = read_topology(
        shared_data / "aws-cloudping" / "p50.json", ReadOptions(), ["US-EAST-1", "eu-west-1"], [4], 8
    )
    scene = make_scene("trace", topology, 10, "", 0, 60_000, trace)
    requests = scene.requests(1)
    assert len(requests) == pytest.approx(60_000 * sum(scene.rates(scene.phases[0])), rel=0.1)
    assert statistics.fmean(request.work_ms for request in requests) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("sites", "workers", "cause"), [(["londn"], [4], "london"), (["london"], [4], "2 to 8"), ([], [0], "--workers")]
)
def test_a_bad_choice_of_sites_is_refused(sites, workers, cause):
    with pytest.raises(UserError, match=cause):
        read_topology(None, ReadOptions(), sites, workers, 8)


def test_the_scenes_command_takes_a_matrix_and_a_trace(tmp_path, monkeypatch, run_cli):
    (tmp_path / "rtt.csv").write_text("0,10,30\n10,0,30\n30,30,0\n")
    (tmp_path / "trace.csv").write_text("time,size\n0,1\n1,3\n5,2\n")
    options = (
        "--latency rtt.csv --trace trace.csv --scene trace --scene one-hot --work-ms 50 --length 0.2 --csv out.csv"
    )
    monkeypatch.chdir(tmp_path)
    status, printed, _ = run_cli("bench", "scenes", *options.split())
    assert status == 0
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert len(rows) == 2 * 7
    assert all(45 < float(row["mean_ms"]) < 2000 for row in rows if row["balancer"] != "direct")
    assert "geometric mean" in printed


@pytest.mark.parametrize("scenes", [("calm", "conversations"), ("conversations", "calm")])
def test_the_summary_has_every_balancer_though_some_play_only_one_scene(run_cli, scenes):
    options = ["--steered", "--work-ms=20", "--length=0.01", *(f"--scene={name}" for name in scenes)]
    status, printed, _ = run_cli("bench", "scenes", *options)
    assert status == 0
    assert {"hash", "steered"} <= set(printed.split())


def test_conversations_gain_from_affinity_that_knows_its_worth():
    scene = make_scene("conversations", TOPOLOGY, 100, "exponential", 3000, 6000)
    requests = scene.requests(1)
    peers = [LeastConnections(), *(BoundedHashing(factor, local_only=False) for factor in (1.25, 2))]
    best_ms = min(run(scene, requests, peer).mean_ms for peer in peers)
    assert run(scene, requests, NearloadPolicy("adaptive", 1, AffinityDaemon)).mean_ms < 0.85 * best_ms
