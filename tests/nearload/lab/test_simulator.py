"""The control-plane simulator: fault injection, its own checks, and the benchmarks built on it."""

import subprocess

import pytest

import nearload
from coordinator.protocol.exchange import Exchange
from coordinator.protocol.row import Row
from coordinator.protocol.view import ClusterView
from nearload.lab.rig.processes import NEARLOAD
from nearload.lab.simulator import fault_injection
from nearload.lab.simulator.fault_injection import run_with_faults
from nearload.lab.simulator.host import Host
from nearload.lab.simulator.overhead import compare_signing
from nearload.lab.simulator.scale import measure_scale
from nearload.lab.simulator.world import Violation
from tests.worlds import cluster


@pytest.fixture(scope="module")
def planetlab(shared_data):
    return nearload.read_latency(shared_data / "planetlab" / "PlanetLabData_1")[1]


@pytest.mark.parametrize("seed", range(12))
def test_the_cluster_recovers_the_optimum_after_random_faults(seed):
    assert run_with_faults(seed).failure is None


def test_a_seed_gives_the_same_run_in_another_process():
    command = [*NEARLOAD, "simulate", "--seed", "3", "--seeds", "1"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    outcome = run_with_faults(3)
    assert output.startswith("\n".join(outcome.events))
    assert f"{outcome.recovery_s:.1f} s at most" in output


def test_the_simulator_notices_a_cluster_that_does_not_balance(monkeypatch):
    monkeypatch.setattr(Exchange, "start_round", lambda *_: [])
    monkeypatch.setattr(fault_injection, "MAX_RECOVERY_MS", 3000)
    assert "above the optimum" in run_with_faults(3).failure


def test_the_simulator_notices_a_row_that_is_not_a_distribution(monkeypatch):
    monkeypatch.setattr(Row, "amend", lambda row, *_: setattr(row, "shares", {"a": 0.5}))
    with pytest.raises(Violation, match="not a distribution"):
        cluster(Host("a", rate=120), "b").run(5000)


def test_the_simulator_notices_a_forbidden_pair(monkeypatch):
    set_peer = ClusterView.set_peer
    monkeypatch.setattr(
        ClusterView,
        "set_peer",
        lambda self, name, peer: set_peer(self, name, peer._replace(may_send=True, may_serve=True)),
    )
    with pytest.raises(Violation, match="may not"):
        cluster(Host("a", rate=120), Host("b", settings={"trust": {"serve_deny": ["a"]}})).run(5000)


def assert_converges_quickly_and_cheaply(run):
    assert run.seconds_to_2_percent / run.round_s <= 12
    assert run.seconds_to_01_percent / run.round_s <= 25
    assert run.again_to_2_percent / run.round_s <= 12
    assert run.again_to_01_percent / run.round_s <= 25
    assert run.kb_per_s < 30


def test_rounds_and_bytes_in_a_small_cluster():
    assert_converges_quickly_and_cheaply(measure_scale(4, "peak", None, 1, lambda _: None, signed=False))


@pytest.mark.system
@pytest.mark.parametrize("demand", ["exponential", "peak"])
def test_rounds_and_bytes_on_planetlab(planetlab, demand):
    assert_converges_quickly_and_cheaply(measure_scale(12, demand, planetlab, 1, lambda _: None, signed=False))


def test_the_cost_of_signing_is_measured_on_clusters_that_are_otherwise_equal():
    phases = compare_signing(4, "peak", None, 1, lambda _: None)
    assert all(unsigned.kb_per_s < signed.kb_per_s < 1.25 * unsigned.kb_per_s for unsigned, signed in phases.values())
    assert phases["surge"][0].kb_per_s > phases["calm"][0].kb_per_s
