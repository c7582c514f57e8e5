"""MinE between simulated sites in virtual time. Rates are in requests a second, and a site can serve 80."""

import pytest

from nearload.lab.simulator.host import Host
from node.control.steering import PlanBuilder
from tests.worlds import cluster, holds, joined, reconfigure, row, true_load

NEAR_AND_FAR = [[0, 12, 160], [12, 0, 160], [160, 160, 0]]


def spilling(**settings):
    """Return a cluster in which the overloaded site "hot" has settled. `settings` are those of its neighbour "near"."""
    world = cluster(Host("hot", rate=120), Host("near", settings=settings), "far", rtt=NEAR_AND_FAR)
    world.run(8000)
    return world


def test_a_calm_site_stays_local_and_a_hot_one_spills_to_the_nearest_and_back():
    world = cluster(Host("a", rate=16), "near", "far", rtt=NEAR_AND_FAR)
    assert holds(world, lambda: row(world, "a") == {"a": 1}, 5000)
    world.hosts["a"].rate = 120
    assert world.run_until(lambda: row(world, "a").get("near", 0) > 0.4, 2000)
    world.run(5000)
    assert row(world, "a") == pytest.approx({"a": 0.5, "near": 0.49, "far": 0.01}, abs=0.01)
    world.hosts["a"].rate = 16
    assert world.run_until(lambda: row(world, "a") == {"a": 1}, 3000)


@pytest.mark.parametrize("seed", range(12))
def test_a_peer_that_had_nothing_to_offer_is_asked_again_as_soon_as_demand_jumps(seed, monkeypatch):
    monkeypatch.setattr("coordinator.protocol.partners.RANDOM_PARTNER_CHANCE", 1)
    world = cluster(Host("a", rate=16), "near", "far", rtt=NEAR_AND_FAR, seed=seed)
    world.run(4000)
    monkeypatch.setattr("coordinator.protocol.partners.RANDOM_PARTNER_CHANCE", 0)
    world.hosts["a"].rate = 120
    assert world.run_until(lambda: row(world, "a").get("near", 0) > 0.1, 1000)


@pytest.mark.parametrize("seed", range(4))
def test_five_hot_sites_do_not_overbook_the_idle_one(seed):
    world = cluster(*(Host(name, rate=10) for name in "abcde"), Host("idle", rate=1), seed=seed)
    world.run(4000)
    for name in "abcde":
        world.hosts[name].rate = 90
    # Had each booked it without regard to the others, it would get 5 × 45.
    assert holds(world, lambda: true_load(world, "idle") < 90, 10_000)
    assert max(true_load(world, name) for name in world.hosts) < 78


@pytest.mark.parametrize("seed", range(3))
def test_late_and_noisy_reports_leave_the_fractions_steady(seed):
    hosts = [Host(name, rate=rate, noise=0.1) for name, rate in zip("abcd", (130, 40, 20, 30), strict=True)]
    world = cluster(*hosts, rtt=[[0, 20, 40, 60], [20, 0, 30, 50], [40, 30, 0, 35], [60, 50, 35, 0]], seed=seed)
    for host in hosts:
        lag_reports(world, host, 1500)
    world.run(15_000)
    seen = []
    for _ in range(60):
        world.run(500)
        seen.append([row(world, origin).get(server, 0) for origin in "abcd" for server in "abcd"])
    assert max(max(shares) - min(shares) for shares in zip(*seen, strict=True)) < 0.05
    assert row(world, "a")["a"] < 0.6


def lag_reports(world, host, lag_ms):
    """Delay every report that the host publishes."""
    identity = host.daemon.gossip.identity
    publish = identity.publish
    identity.publish = lambda payload, now_ms: world.at(
        world.now_ms + lag_ms, lambda: publish(payload, now_ms + lag_ms)
    )


def test_the_share_of_a_silent_peer_expires_within_three_seconds_and_returns_within_ten():
    world = spilling()
    world.pause("near", 20_000)
    assert world.run_until(lambda: "near" not in row(world, "hot"), 3000)
    assert row(world, "hot")["far"] > 0.3
    world.run(15_000)
    world.start("near")
    assert world.run_until(lambda: row(world, "hot").get("near", 0) > 0.45, 10_000)


def test_a_third_sites_share_moves_between_two_servers():
    world = spilling()
    world.hosts["near"].rate = 70
    reconfigure(world, "near", trust={"send_allow": []})
    world.run(8000)
    assert row(world, "hot")["far"] > 0.35
    assert true_load(world, "near") < 78


def test_a_site_whose_backends_fail_sends_everything_away_and_gets_nothing():
    world = spilling()
    world.hosts["near"].rate, world.hosts["near"].health = 10, 0.0
    world.run(200)
    assert "near" not in row(world, "near")
    assert "near" not in row(world, "hot")


def test_a_recovering_site_is_offered_load_along_its_ramp():
    world = spilling()
    world.hosts["near"].health = 0.25
    world.run(4000)
    assert 5 < true_load(world, "near") < 20
    assert dict(PlanBuilder(world.hosts["hot"].daemon).after_reading(0))["default"].plan.targets["near"].limited


def test_a_draining_site_is_emptied_and_a_stopping_one_keeps_its_own_row():
    for phase, own_share in (("draining", 0), ("stopping", 1)):
        world = spilling()
        world.hosts["near"].rate = 1
        world.hosts["near"].daemon.services.set_phase(phase)
        world.run(300)
        assert "near" not in row(world, "hot")
        assert row(world, "near").get("near", 0) == own_share


@pytest.mark.parametrize("trust", [{"serve_deny": ["hot"]}, {"serve_allow": ["far"]}])
def test_a_server_that_does_not_serve_us_gets_nothing(trust):
    assert row(spilling(trust=trust), "hot").keys() == {"hot", "far"}


@pytest.mark.parametrize("trust", [{"send_deny": ["near"]}, {"send_allow": ["far"]}])
def test_new_trust_lists_act_at_once(trust):
    world = spilling()
    reconfigure(world, "hot", trust=trust)
    assert holds(world, lambda: row(world, "hot").keys() == {"hot", "far"}, 5000)


@pytest.mark.parametrize("strategy", ["cooperative", "selfish"])
def test_the_plan_fills_a_cap_on_foreign_load_and_no_more(strategy):
    capped = Host("near", settings={"trust": {"max_foreign_load": 0.25}})
    hot = Host("hot", rate=120, settings={"strategy": strategy})
    world = cluster(hot, capped, "far", rtt=NEAR_AND_FAR)
    world.run(8000)
    assert holds(world, lambda: 19 < true_load(world, "near") < 20.2, 3000)
    hot.rate = 150
    world.run(3000)
    assert holds(world, lambda: 19 < true_load(world, "near") < 20.2, 3000)


def test_selfish_sites_reach_the_equilibrium_of_theorem_1():
    """With m sites of speed s, round trips c and equal loads l > 2cs, each sends (l − 2cs) / m to each other."""
    settings = {"strategy": "selfish", "model": "linear", "linear_window_ms": 1000}
    world = cluster(*(Host(name, rate=8, settings=settings) for name in "abcd"), rtt=20)
    world.run(40_000)
    load, speed = 8, 0.08
    for name in "abcd":
        assert 1 - row(world, name)[name] == pytest.approx(3 * (load - 2 * 20 * speed) / 4 / load, abs=0.02)


def test_a_selfish_site_declines_amendments_but_serves_others():
    world = cluster(Host("hot", rate=120), Host("selfish", rate=5, settings={"strategy": "selfish"}), rtt=30)
    world.run(10_000)
    assert row(world, "hot")["selfish"] > 0.4
    amended = world.hosts["hot"].daemon.default.coordinator.exchange.concluded
    assert {item.origin for exchange in amended for item in exchange.agreement.amendments} == {"hot"}


def test_replicas_bound_each_share_and_fewer_sites_relax_the_bound():
    world = cluster(Host("a", rate=10, settings={"replicas": 2}), "near", "far", rtt=NEAR_AND_FAR)
    world.run(5000)
    assert row(world, "a") == pytest.approx({"a": 0.5, "near": 0.5})
    world.crash("near")
    world.run(4000)
    assert row(world, "a") == pytest.approx({"a": 0.5, "far": 0.5})
    world.crash("far")
    world.run(4000)
    assert row(world, "a") == {"a": 1}


def test_sites_of_both_cost_models_balance_with_each_other():
    world = spilling(model="linear", linear_window_ms=200)
    assert joined(world)
    hot, near = (world.hosts[name].daemon.payload().report for name in ("hot", "near"))
    assert hot.price == pytest.approx(near.price + 12, rel=0.02)


def test_a_row_without_demand_returns_to_all_local():
    world = spilling()
    world.hosts["hot"].rate = 0
    assert world.run_until(lambda: row(world, "hot") == {"hot": 1}, 5000)


def test_a_penalty_binds_the_plan_and_a_peers_own_replaces_it():
    world = cluster(Host("hot", rate=56, settings={"penalty_ms": 2000}), "b", "c", rtt=1)
    assert holds(world, lambda: row(world, "hot") == {"hot": 1}, 6000)
    world.hosts["hot"].rate = 120
    assert world.run_until(lambda: 0.5 < row(world, "hot")["hot"] < 0.67, 8000)
    reconfigure(world, "hot", peers={"c": {"penalty_ms": 0}})
    assert world.run_until(lambda: "b" not in row(world, "hot") and row(world, "hot")["c"] > 0.45, 8000)
