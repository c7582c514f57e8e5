"""Joining, failure detection, restarts and partitions, on simulated clusters in virtual time."""

import pytest

from gossip import timing
from gossip.messages import MAX_VERSION, Claim, Delta, Digest
from nearload.lab.simulator.host import Host
from node.admin.explain import warnings_of, warnings_of_site
from node.control.lag import RECENT_TIMERS
from tests.gossip.harness import deliver, settled
from tests.worlds import cluster, cut, holds, joined, reconfigure, row, state

SEEDS = range(3)


def test_a_site_joins_through_any_member_and_measures_round_trips():
    world = cluster("a", "b", "c", rtt=[[0, 12, 160], [12, 0, 150], [160, 150, 0]], start=False)
    for name, seed in (("a", None), ("b", "a"), ("c", "b")):
        world.seeds = [world.hosts[seed].address] if seed else []
        world.start(name)
    assert world.run_until(lambda: joined(world), 3000)
    assert world.hosts["a"].daemon.default.view.usable == pytest.approx({"b": 12, "c": 160}, abs=0.01)


def test_a_seed_may_be_down_at_start():
    world = cluster("a", "b", start=False)
    world.start("b")
    world.run(20_000)
    world.seeds = []
    world.start("a")
    assert world.run_until(lambda: joined(world), 2000)


def test_delayed_probes_do_not_inflate_the_round_trip():
    world = settled("a", "b")
    world.faults.reordering, world.faults.max_delay_ms = 0.15, 300
    assert holds(world, lambda: world.hosts["a"].daemon.default.view.usable["b"] < 20.1, 20_000)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_crashed_site_is_declared_dead_by_all(seed):
    world = settled("a", "b", "c", "d", seed=seed)
    world.crash("d")
    assert world.run_until(lambda: all(state(world, name, "d") == "dead" for name in "abc"), 10_000)
    assert joined(world)


def test_a_site_that_leaves_is_dropped_at_once():
    world = settled("a", "b", "c")
    world.leave("c")
    world.run(50)
    assert state(world, "a", "c") == state(world, "b", "c") == "left"


@pytest.mark.parametrize("claim", [Claim.SUSPECT, Claim.LEFT])
@pytest.mark.parametrize("down_ms", [0, 15_000])
def test_a_restarted_site_is_not_evicted_by_a_record_from_before_the_restart(claim, down_ms):
    world = settled("a", "b", "c")
    notice = world.hosts["c"].daemon.gossip.identity.record._replace(claim=claim)
    world.crash("c")
    world.run(down_ms)
    world.start("c")
    world.run(3000)
    deliver(world, "b", "a", Delta((notice,)))
    world.hosts["c"].rate = 30
    world.run(3000)
    assert holds(world, lambda: joined(world), 12_000)
    assert world.hosts["a"].daemon.payloads["c"].report.demand == pytest.approx(0.030, rel=0.05)


def test_peers_follow_a_site_to_its_new_address():
    world = settled("a", "b", "c")
    world.run(10_000)
    address = world.hosts["c"].address = world.new_address()
    world.start("c")
    assert world.run_until(lambda: world.hosts["a"].daemon.gossip.members.table["c"].record.address == address, 4000)
    assert world.run_until(lambda: joined(world), 2000)
    assert not any(warnings_of_site(host.daemon, world.clock(host)) for host in world.hosts.values())
    assert not any(warnings_of(host.daemon.default) for host in world.hosts.values())


@pytest.mark.parametrize("seed", SEEDS)
def test_of_two_sites_with_one_name_the_older_keeps_it_and_both_warn(seed):
    world = cluster("a", "b", "c", Host("twin", settings={"name": "c"}), start=False, seed=seed)
    for name in "abc":
        world.start(name)
    world.run(10_000)
    world.start("twin")

    def address_of_c():
        return world.hosts["a"].daemon.gossip.members.table["c"].record.address

    assert holds(world, lambda: address_of_c() == world.hosts["c"].address, 15_000)
    for host in (world.hosts["c"], world.hosts["twin"]):
        assert "two live sites are named 'c'" in warnings_of_site(host.daemon, world.clock(host))[0]
    assert not world.hosts["twin"].daemon.default.view.usable
    world.crash("c")
    assert world.run_until(lambda: address_of_c() == world.hosts["twin"].address, 5000)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_suspended_site_evicts_nobody_and_discards_its_probes_on_waking(seed):
    world = settled("a", "b", "c", "d", rtt=100, seed=seed)
    prober = world.hosts["a"].daemon.gossip.prober
    assert world.run_until(lambda: bool(prober._pings), 2000, step_ms=5)
    world.pause("a", 30_000)
    world.run(29_999)
    assert state(world, "b", "a") == "dead"

    def unharmed():
        samples = [sample for link in prober.links.values() for sample in link.round_trip._samples]
        return all(state(world, "a", name) == "alive" for name in "bcd") and max(samples) < 101

    assert holds(world, unharmed, 5000)
    assert joined(world)


@pytest.fixture
def early_purge(monkeypatch):
    for name in ("FRESH_MS", "PURGE_MS"):
        monkeypatch.setattr(timing, name, getattr(timing, name) / 10)


def test_halves_merge_unaided_after_their_records_were_purged(early_purge):
    world = settled("a", "b", "c", "d")
    for name in "abcd":
        reconfigure(world, name, join=[])
    cut(world, "ab", "cd")
    world.run(timing.PURGE_MS + 20_000)
    assert state(world, "a", "c") is state(world, "d", "b") is None
    world.faults.cuts.clear()
    assert world.run_until(lambda: joined(world), 5000)


def test_a_healed_split_does_not_evict_healthy_sites():
    world = settled("a", "b", "c", "d")
    cut(world, "ab", "cd")
    world.run(20_000)
    world.faults.cuts.clear()
    assert holds(
        world, lambda: all(two in world.hosts[one].daemon.default.view.usable for one, two in ("ab", "dc")), 8000
    )
    assert joined(world)


def test_a_dead_site_never_comes_back(early_purge):
    world = cluster("a", "b", "sleeper", "gone", "new", start=False)
    for name in ("a", "b", "sleeper", "gone"):
        world.start(name)
    world.run(3000)
    world.pause("sleeper", timing.PURGE_MS + 30_000)
    world.run(500)
    world.crash("gone")
    world.run(timing.PURGE_MS + 25_000)
    assert state(world, "a", "gone") is None
    assert state(world, "sleeper", "gone") == "alive"
    world.start("new")
    assert holds(world, lambda: not any(state(world, name, "gone") for name in ("a", "b", "new")), 30_000)
    assert state(world, "sleeper", "gone") == "dead"
    assert joined(world)


@pytest.mark.parametrize("directions", [{("b", "c"), ("c", "b")}, {("b", "c")}])
def test_a_cut_link_evicts_nobody_and_carries_no_requests(directions):
    world = settled("a", Host("b", rate=120), "c", rtt=[[0, 60, 60], [60, 0, 10], [60, 10, 0]])
    assert world.run_until(lambda: "c" in row(world, "b"), 3000)
    world.faults.cuts |= directions
    assert holds(world, lambda: state(world, "b", "c") == state(world, "c", "b") == "alive", 3000)
    assert holds(world, lambda: "c" not in row(world, "b") and state(world, "b", "c") == "alive", 20_000)
    assert row(world, "b")["a"] > 0.3


def test_another_clusters_daemon_on_a_dead_members_port_gets_nothing():
    world = settled(Host("a", rate=120), "b", "c")
    world.hosts["c"].settings = {"cluster": "other"}
    world.start("c")
    assert world.run_until(lambda: state(world, "a", "c") == "dead", 10_000)
    assert holds(world, lambda: "c" not in row(world, "a") and not world.hosts["c"].daemon.payloads, 10_000)
    assert world.stats.refused


def test_a_banned_member_is_dropped_and_gossip_does_not_bring_it_back():
    world = settled(Host("a", rate=120), "b", "c")
    assert world.run_until(lambda: "c" in row(world, "a"), 3000)
    reconfigure(world, "a", trust={"banned": ["c"]})
    assert holds(world, lambda: state(world, "a", "c") is None and "c" not in row(world, "a"), 10_000)


def test_a_records_version_rolls_over_into_its_incarnation():
    world = settled("a", "b")
    identity = world.hosts["b"].daemon.gossip.identity
    identity.record = identity.record._replace(version=MAX_VERSION - 1)
    world.run(5000)
    assert world.hosts["a"].daemon.gossip.members.table["b"].record.incarnation == 1
    assert joined(world)


def test_a_digest_that_matches_gets_no_reply():
    world = settled("a", "b")
    site, now_ms = world.hosts["a"].daemon, world.clock(world.hosts["a"])
    digest = next(send.message for send in site.gossip.tick(now_ms + 200) if isinstance(send.message, Digest))
    assert site.gossip.receive("b", digest, now_ms + 200) == []


@pytest.mark.parametrize("lag_ms", [0, 400])
def test_a_site_whose_event_loop_lags_waits_longer_for_its_peers_and_keeps_their_round_trips(lag_ms):
    world = cluster("a", "b")
    assert world.run_until(lambda: joined(world), 5000)
    world.run(2000)
    site = world.hosts["a"].daemon
    for _ in range(RECENT_TIMERS):
        site.lag.add(lag_ms)
    world.run(200)
    world.faults.reordering, world.faults.max_delay_ms = 1.0, 1500
    link = site.gossip.prober.links["b"]
    assert holds(world, lambda: link.up and link.round_trip.ms < 25, 20_000) == bool(lag_ms)
