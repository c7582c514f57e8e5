"""Several services on virtual time. Each workload can serve 80 requests a second unless it says otherwise."""

import pytest

from gossip.messages import MAX_PAYLOAD_BYTES
from nearload.lab.simulator.fault_injection import run_with_faults
from nearload.lab.simulator.host import Host, Workload
from nearload.lab.simulator.overhead import measure_services
from nearload.lab.simulator.reference import ReferenceOptimum
from node.control.service import LINGER_MS
from node.control.steering import PEERS_WHILE_ASLEEP, PlanBuilder
from node.peer import codec
from tests.worlds import cluster, holds, joined, reconfigure


def host(name, rate=0, concurrency=4, **services):
    workloads = [Workload(service, **fields) for service, fields in services.items()]
    return Host(name, rate, concurrency=concurrency, services=workloads)


def row(world, name, service):
    return world.hosts[name].daemon.services[service].view.row.shares


def awake(world):
    return {service.name for each in world.hosts.values() for service in each.daemon.services.awake}


def test_each_service_reaches_its_own_optimum_within_its_own_trust_lists():
    closed = {"settings": {"trust": {"serve_deny": ["a"]}}}
    world = cluster(
        host("a", 10, chat={"rate": 120}, shop={"rate": 120}),
        host("b", 120, chat={}, shop=closed),
        host("c", shop={}),
    )
    optima = [ReferenceOptimum(world, service) for service in ("default", "chat", "shop")]
    assert world.run_until(lambda: all(optimum.error() < 0.01 for optimum in optima), 10_000)
    assert [row(world, "a", name).keys() for name in ("default", "chat", "shop")] == [{"a"}, {"a", "b"}, {"a", "c"}]


@pytest.mark.parametrize("seed", range(4))
def test_a_site_that_only_sends_has_a_plan_before_its_first_request(seed):
    world = cluster(host("edge", concurrency=0, chat={"concurrency": 0}), host("b"), host("far", chat={}), seed=seed)
    assert world.run_until(lambda: row(world, "edge", "chat") == {"far": 1}, 4000)
    assert awake(world) == {"default"}
    report = world.hosts["edge"].daemon.payload().report
    assert (report.demand, report.accepting, report.shares) == (0, False, {"edge": 1})
    world.hosts["far"].services[0].health = 0
    assert world.run_until(lambda: "far" not in row(world, "edge", "chat"), 2000)


def test_the_data_plane_gets_a_sleeping_services_first_peer_without_waiting_for_a_reading():
    world = cluster(host("edge", chat={"concurrency": 0}), host("far", chat={}))
    plans = PlanBuilder(world.hosts["edge"].daemon)
    assert dict(plans.after_reading(0))["default"].plan.fractions == dict(plans.for_new_rows(0))["chat"].plan.fractions
    assert world.run_until(lambda: row(world, "edge", "chat") == {"far": 1}, 4000)
    assert dict(plans.for_new_rows(0))["chat"].relays.keys() == {"far"}


def test_a_service_wakes_with_its_demand_and_sleeps_again_after_it():
    world = cluster(*(host(name, chat={}, idle={}) for name in "abcdefg"))
    assert world.run_until(lambda: joined(world), 5000)
    world.run(1500)
    plans = dict(PlanBuilder(world.hosts["a"].daemon).after_reading(0))
    assert len(plans["chat"].relays) == PEERS_WHILE_ASLEEP < len(plans["default"].relays)
    for _ in range(2):
        world.hosts["a"].services[0].rate = 150
        assert world.run_until(lambda: row(world, "a", "chat").get("a", 0) < 0.55, 3000)
        assert awake(world) == {"default", "chat"}
        world.hosts["a"].services[0].rate = 0
        assert world.run_until(lambda: awake(world) == {"default"}, LINGER_MS + 5000)
        assert row(world, "a", "chat") == {"a": 1}


def test_a_drained_site_sends_its_requests_away_from_the_next_reading():
    world = cluster(host("a", 10), host("b", 10))
    site = world.hosts["a"].daemon
    assert world.run_until(lambda: "b" in site.default.view.usable, 5000)
    site.services.set_phase("draining")
    site.measure({"default": site.default.counters}, world.clock(world.hosts["a"]))
    assert dict(PlanBuilder(site).after_reading(0))["default"].plan.fractions == {"b": 1}


def test_a_service_can_be_drained_removed_and_added_again():
    world = cluster(host("a", 120, chat={"rate": 120}), host("b", chat={}))
    b, chat = world.hosts["b"], world.hosts["b"].services[0]

    def set_services(*services):
        b.services = list(services)
        chat.reset_counters(world.now_ms)
        reconfigure(world, "b")

    world.permits = lambda *_: True  # a row may name a site for the moment that the news takes
    for leave, come_back in [
        (
            lambda: b.daemon.services.set_phase("draining", "chat"),
            lambda: b.daemon.services.set_phase("serving", "chat"),
        ),
        (set_services, lambda: set_services(chat)),
    ]:
        assert world.run_until(lambda: all("b" in row(world, "a", name) for name in ("default", "chat")), 5000)
        leave()
        assert world.run_until(lambda: row(world, "a", "chat") == {"a": 1}, 1000)
        assert holds(world, lambda: "b" in row(world, "a", "default") and "b" not in row(world, "a", "chat"), 2000)
        come_back()
    assert world.run_until(lambda: "b" in row(world, "a", "chat"), 5000)


@pytest.mark.parametrize("seed", range(3))
def test_every_service_recovers_its_optimum_after_random_faults(seed):
    assert run_with_faults(seed, services=3).failure is None


def test_idle_services_add_almost_no_traffic():
    one, many = measure_services(3, [(1, 1), (50, 1)], 6, None, 0)
    assert many.kb_per_s < 1.1 * one.kb_per_s


def test_a_record_stays_within_its_limit_however_large_the_rows():
    payload = cluster(host("a", chat={})).hosts["a"].daemon.payload()
    shares = {f"{number:064}": 1 / 1000 for number in range(1000)}
    state = payload.default._replace(report=payload.report._replace(shares=shares))
    data = codec.encode_payload(payload._replace(services={f"s{number}": state for number in range(64)}))
    assert len(data) < MAX_PAYLOAD_BYTES
    assert list(codec.decode_payload(data).services) == ["s0", "s1"]
