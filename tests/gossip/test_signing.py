"""Signed records, on simulated clusters in virtual time.

Site "m" passes on altered records in the name of site "v", and "a" is the site that must not believe them.
"""

import pytest

from gossip import signing, timing
from gossip.messages import MAX_INCARNATION, MAX_UNVERIFIED_INCARNATION, MAX_VERSION, Claim, Delta, Ping
from gossip.signing import PublicKey, Signer
from nearload.lab.simulator.host import Host
from node.peer import codec
from tests.gossip.harness import deliver, settled
from tests.worlds import cluster, cut, holds, joined, state

ELSEWHERE = "elsewhere.example:7946"


def signing_host(name):
    return Host(name, secret=name.encode())


def signed_trio():
    return settled(*map(signing_host, "amv"))


def gossip(world, name):
    return world.hosts[name].daemon.gossip


def own_record(world, name="v"):
    return gossip(world, name).identity.record


def held_record(world, holder, name="v"):
    return gossip(world, holder).members.table[name].record


def send(world, receiver, record):
    deliver(world, "m", receiver, Delta((record,)))


def is_current(world, holder):
    """Return whether `holder` has the record that "v" itself wrote in its current incarnation."""
    record = state(world, holder, "v") == "alive" and held_record(world, holder)
    return record and record[:4] == own_record(world)[:4] and record.address == own_record(world).address


def draining(record):
    """Return the record with a forged report that the site is draining, under the original signature."""
    payload = codec.encode_payload(codec.decode_payload(record.payload)._replace(draining=True), to_be_signed=True)
    return record._replace(version=MAX_VERSION, payload=payload[:-64] + record.payload[-64:])


def unsigned(record):
    return record._replace(incarnation=7, payload=codec.encode_payload(codec.decode_payload(record.payload)))


FORGERIES = {
    "the greatest incarnation": lambda record: record._replace(incarnation=MAX_INCARNATION),
    "left for good": lambda record: record._replace(incarnation=MAX_INCARNATION, claim=Claim.LEFT),
    "left": lambda record: record._replace(claim=Claim.LEFT),
    "suspect in a later incarnation": lambda record: record._replace(incarnation=9, claim=Claim.SUSPECT),
    "suspect in a later version": lambda record: record._replace(version=MAX_VERSION, claim=Claim.SUSPECT),
    "suspect at another address": lambda record: record._replace(address=ELSEWHERE, claim=Claim.SUSPECT),
    "suspect in another boot": lambda record: record._replace(boot=1, claim=Claim.SUSPECT),
    "suspect and older": lambda record: record._replace(uptime_ms=10**9, claim=Claim.SUSPECT),
    "suspect and draining": lambda record: draining(record)._replace(version=record.version, claim=Claim.SUSPECT),
    "draining": draining,
    "unsigned": unsigned,
    "signed by another": lambda record: Signer(b"m", "nearload").sign(record._replace(incarnation=7)),
    "of another cluster": lambda record: Signer(b"v", "other").sign(record._replace(incarnation=7)),
}


@pytest.fixture(scope="module")
def trio():
    return signed_trio()


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_forged_record_is_refused_and_reported(trio, forgery):
    before = held_record(trio, "a")
    send(trio, "a", FORGERIES[forgery](own_record(trio)))
    assert (held_record(trio, "a"), state(trio, "a", "v")) == (before, "alive")
    trio.run(400)
    assert gossip(trio, "a").verifier.take_forgeries() == {"v": "m"}


def test_a_signed_record_is_believed_from_anyone_and_so_is_a_suspicion():
    world = signed_trio()
    send(world, "a", own_record(world)._replace(claim=Claim.SUSPECT))
    assert state(world, "a", "v") == "suspect"
    assert world.run_until(lambda: is_current(world, "a"), 1000)
    gossip(world, "v").identity.leave(world.clock(world.hosts["v"]))
    send(world, "a", own_record(world))
    assert state(world, "a", "v") == "left"
    assert gossip(world, "a").verifier.take_forgeries() == {}


@pytest.mark.parametrize("incarnation", [5, MAX_UNVERIFIED_INCARNATION, MAX_INCARNATION - 1, MAX_INCARNATION])
def test_forgeries_neither_take_a_sites_name_nor_use_up_its_incarnations(incarnation):
    world = signed_trio()
    for _ in range(6):
        send(
            world, "v", own_record(world)._replace(incarnation=incarnation, boot=1, address=ELSEWHERE, uptime_ms=10**9)
        )
        assert holds(world, lambda: joined(world), 400)
    send(world, "v", own_record(world)._replace(incarnation=incarnation))
    assert own_record(world).incarnation <= MAX_UNVERIFIED_INCARNATION + 1
    assert not gossip(world, "v").identity.clashes(world.clock(world.hosts["v"]))
    for _ in range(3):
        assert world.run_until(lambda: is_current(world, "a"), 1000)
        send(world, "a", held_record(world, "a")._replace(claim=Claim.SUSPECT))


@pytest.mark.parametrize("secret", [b"v", b"renewed", None])
@pytest.mark.parametrize("driven_up", [False, True])
def test_a_restart_may_keep_change_or_withdraw_the_key(secret, driven_up):
    world = signed_trio()
    send(world, "v", own_record(world)._replace(incarnation=MAX_UNVERIFIED_INCARNATION if driven_up else 3))
    world.run(500)
    world.leave("v")
    world.hosts["v"].secret = secret
    world.start("v")
    assert world.run_until(lambda: is_current(world, "a") and joined(world), 3000)
    world.hosts["v"].rate = 30
    assert world.run_until(lambda: world.hosts["a"].daemon.payloads["v"].report.demand > 0.01, 3000)


def test_a_restart_is_believed_across_a_cut_link():
    world = signed_trio()
    cut(world, "a", "v")
    world.leave("v")
    world.start("v")
    world.run(1000)
    assert is_current(world, "a")


def test_a_record_from_before_a_restart_cannot_be_replayed_for_long():
    world = signed_trio()
    send(world, "v", own_record(world)._replace(incarnation=3))
    gossip(world, "v").identity.leave(world.clock(world.hosts["v"]))
    last_record = own_record(world)
    world.start("v")
    send(world, "a", last_record)
    assert world.run_until(lambda: is_current(world, "a"), 2000)
    send(world, "a", last_record)
    assert is_current(world, "a")


@pytest.mark.parametrize("incarnation", [5, MAX_INCARNATION])
def test_a_newcomer_that_accepted_a_forgery_is_corrected_by_the_site(incarnation):
    world = cluster(*map(signing_host, ("a", "m", "v", "new")), start=False)
    for name in ("a", "m", "v", "new"):
        world.start(name)
    send(world, "new", own_record(world)._replace(incarnation=incarnation, address=ELSEWHERE))
    assert held_record(world, "new").address == ELSEWHERE
    assert world.run_until(lambda: is_current(world, "new") and joined(world), 4000)


def test_a_purged_site_is_still_known_to_sign(monkeypatch):
    monkeypatch.setattr(timing, "PURGE_MS", 1000)
    world = signed_trio()
    forged = unsigned(own_record(world))
    world.leave("v")
    assert world.run_until(lambda: state(world, "a", "v") is None, 3000)
    send(world, "a", forged)
    assert state(world, "a", "v") is None


def test_a_site_that_checks_nothing_passes_records_on_and_its_errors_do_not_spread():
    world = settled(signing_host("a"), Host("old"), signing_host("m"), signing_host("v"))
    cut(world, "a", "mv")
    world.hosts["v"].rate = 30
    assert world.run_until(lambda: world.hosts["a"].daemon.payloads["v"].report.demand > 0.01, 3000)
    send(world, "old", own_record(world)._replace(incarnation=5, claim=Claim.LEFT))
    assert holds(world, lambda: state(world, "a", "v") == "alive", 1500)
    assert is_current(world, "old")
    send(world, "old", own_record(world)._replace(incarnation=MAX_INCARNATION, address=ELSEWHERE))
    assert holds(world, lambda: is_current(world, "a") and is_current(world, "m"), 1500)
    assert world.stats.refused == 0


@pytest.mark.parametrize("secret", [b"v", b"another", None])
def test_of_two_live_sites_with_one_name_the_older_stays_whatever_their_keys(secret):
    world = cluster(
        signing_host("a"), signing_host("m"), signing_host("v"), Host("twin", settings={"name": "v"}), start=False
    )
    world.hosts["twin"].secret = secret
    for name in "amv":
        world.start(name)
    world.run(4000)
    world.start("twin")
    assert holds(world, lambda: held_record(world, "a").address == own_record(world).address, 4000)
    assert gossip(world, "twin").identity.rival.boot == own_record(world).boot
    assert held_record(world, "a").version >= own_record(world).version - 1


def test_the_greatest_age_does_not_spoil_the_messages_of_its_holder():
    world = signed_trio()
    cut(world, "m", "av")
    send(world, "a", own_record(world, "m")._replace(version=MAX_VERSION, age_ms=2**63 - 1))
    world.run(1000)
    assert world.stats.refused == 0


def test_an_invalid_key_verifies_nothing(trio):
    assert not PublicKey(b"\x02" + b"\xff" * 32).has_signed(own_record(trio))
    assert not PublicKey(b"").has_signed(own_record(trio))


def test_without_a_secret_no_key_is_believed():
    world = settled(*"amv")
    deliver(world, "v", "a", Ping(1, 0, Signer(b"m", "nearload").public.encoded))
    send(world, "a", own_record(world)._replace(incarnation=1))
    assert held_record(world, "a").incarnation == 1


class TestInALargeCluster:
    @pytest.fixture
    def world(self, monkeypatch):
        monkeypatch.setattr(signing, "CHECK_ALL_UP_TO_SITES", 2)
        return signed_trio()

    @pytest.mark.parametrize("forgery", sorted(FORGERIES.keys() - {"draining"}))
    def test_all_but_a_newer_report_is_checked_at_once(self, world, forgery):
        before = held_record(world, "a")
        send(world, "a", FORGERIES[forgery](own_record(world)))
        assert held_record(world, "a") == before

    def test_the_report_of_a_site_that_gets_our_requests_is_checked_at_once(self, world):
        world.hosts["a"].rate = 200
        assert world.run_until(lambda: "v" in gossip(world, "a").prober.watched, 3000)
        send(world, "a", draining(own_record(world)))
        assert not world.hosts["a"].daemon.payloads["v"].draining

    def test_other_reports_are_audited_later_and_one_forgery_ends_the_deferral(self, world):
        payloads = world.hosts["a"].daemon.payloads
        cut(world, "a", "mv")  # so that only the audit can tell
        send(world, "a", draining(own_record(world)))
        assert payloads["v"].draining
        world.run(timing.gossip_interval_ms(3) + 1)
        assert held_record(world, "a").version == 0
        world.faults.cuts.clear()
        assert world.run_until(lambda: not payloads["v"].draining, 1000)
        send(world, "a", draining(own_record(world)))
        assert not payloads["v"].draining
