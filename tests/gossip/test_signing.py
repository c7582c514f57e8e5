"""What a member cannot say in another's name. "m" is the member that tries, and "v" the one that it speaks for."""

import pytest

from gossip import signing, timing
from gossip.messages import MAX_HEARSAY_INCARNATION, MAX_INCARNATION, MAX_VERSION, Claim, Delta, Ping
from gossip.signing import PublicKey, Signer
from nearload.lab.simulator.host import Host
from node.peer import codec
from tests.gossip.test_membership import deliver
from tests.worlds import cluster, cut, holds, joined, state

ELSEWHERE = "elsewhere.example:7946"


def signing_host(name, **options):
    return Host(name, secret=name.encode(), **options)


def settled(*hosts, **options):
    world = cluster(*(signing_host(host) if isinstance(host, str) else host for host in hosts), **options)
    assert world.run_until(lambda: joined(world), 5000)
    return world


def gossip(world, name):
    return world.hosts[name].daemon.gossip


def own(world, name="v"):
    return gossip(world, name).identity.record


def held(world, holder, name="v"):
    return gossip(world, holder).members.table[name].record


def send(world, receiver, record):
    deliver(world, "m", receiver, Delta((record,)))


def is_current(world, holder):
    """It holds what the site itself wrote in this incarnation."""
    record = state(world, holder, "v") == "alive" and held(world, holder)
    return record and record[:4] == own(world)[:4] and record.address == own(world).address


def draining(record):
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
    "suspect in another life": lambda record: record._replace(boot=1, claim=Claim.SUSPECT),
    "suspect and older": lambda record: record._replace(uptime_ms=10**9, claim=Claim.SUSPECT),
    "suspect and draining": lambda record: draining(record)._replace(version=record.version, claim=Claim.SUSPECT),
    "draining": draining,
    "unsigned": unsigned,
    "signed by another": lambda record: Signer(b"m", "nearload").sign(record._replace(incarnation=7)),
    "of another cluster": lambda record: Signer(b"v", "other").sign(record._replace(incarnation=7)),
}


@pytest.fixture(scope="module")
def trio():
    return settled("a", "m", "v")


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_forged_record_is_refused_and_reported(trio, forgery):
    before = held(trio, "a")
    send(trio, "a", FORGERIES[forgery](own(trio)))
    assert (held(trio, "a"), state(trio, "a", "v")) == (before, "alive")
    trio.run(400)
    assert gossip(trio, "a").verifier.take_forgeries() == {"v": "m"}


def test_a_signed_record_is_believed_from_anyone_and_so_is_a_suspicion():
    world = settled("a", "m", "v")
    send(world, "a", own(world)._replace(claim=Claim.SUSPECT))
    assert state(world, "a", "v") == "suspect"
    assert world.run_until(lambda: is_current(world, "a"), 1000)
    gossip(world, "v").identity.leave(world.clock(world.hosts["v"]))
    send(world, "a", own(world))
    assert state(world, "a", "v") == "left"
    assert gossip(world, "a").verifier.take_forgeries() == {}


@pytest.mark.parametrize("incarnation", [5, MAX_HEARSAY_INCARNATION, MAX_INCARNATION - 1, MAX_INCARNATION])
def test_a_site_is_not_talked_out_of_its_name_or_its_incarnations(incarnation):
    world = settled("a", "m", "v")
    for _ in range(6):
        send(world, "v", own(world)._replace(incarnation=incarnation, boot=1, address=ELSEWHERE, uptime_ms=10**9))
        assert holds(world, lambda: joined(world), 400)
    send(world, "v", own(world)._replace(incarnation=incarnation))
    assert own(world).incarnation <= MAX_HEARSAY_INCARNATION + 1
    assert not gossip(world, "v").identity.clashes(world.clock(world.hosts["v"]))
    for _ in range(3):
        assert world.run_until(lambda: is_current(world, "a"), 1000)
        send(world, "a", held(world, "a")._replace(claim=Claim.SUSPECT))


@pytest.mark.parametrize("secret", [b"v", b"renewed", None])
@pytest.mark.parametrize("driven_up", [False, True])
def test_a_restart_may_keep_change_or_withdraw_the_key(secret, driven_up):
    world = settled("a", "m", "v")
    send(world, "v", own(world)._replace(incarnation=MAX_HEARSAY_INCARNATION if driven_up else 3))
    world.run(500)
    world.leave("v")
    world.hosts["v"].secret = secret
    world.start("v")
    assert world.run_until(lambda: is_current(world, "a") and joined(world), 3000)
    world.hosts["v"].rate = 30
    assert world.run_until(lambda: world.hosts["a"].daemon.payloads["v"].report.demand > 0.01, 3000)


def test_a_restart_is_believed_across_a_cut_link():
    world = settled("a", "m", "v")
    cut(world, "a", "v")
    world.leave("v")
    world.start("v")
    world.run(1000)
    assert is_current(world, "a")


def test_a_former_life_cannot_be_replayed_for_long():
    world = settled("a", "m", "v")
    send(world, "v", own(world)._replace(incarnation=3))
    gossip(world, "v").identity.leave(world.clock(world.hosts["v"]))
    farewell = own(world)
    world.start("v")
    send(world, "a", farewell)
    assert world.run_until(lambda: is_current(world, "a"), 2000)
    send(world, "a", farewell)
    assert is_current(world, "a")


@pytest.mark.parametrize("incarnation", [5, MAX_INCARNATION])
def test_a_newcomer_that_was_misled_learns_better_from_the_site(incarnation):
    world = cluster(*map(signing_host, ("a", "m", "v", "new")), start=False)
    for name in ("a", "m", "v", "new"):
        world.start(name)
    send(world, "new", own(world)._replace(incarnation=incarnation, address=ELSEWHERE))
    assert held(world, "new").address == ELSEWHERE
    assert world.run_until(lambda: is_current(world, "new") and joined(world), 4000)


def test_a_purged_site_is_still_known_to_sign(monkeypatch):
    monkeypatch.setattr(timing, "PURGE_MS", 1000)
    world = settled("a", "m", "v")
    forged = unsigned(own(world))
    world.leave("v")
    assert world.run_until(lambda: state(world, "a", "v") is None, 3000)
    send(world, "a", forged)
    assert state(world, "a", "v") is None


def test_a_site_that_checks_nothing_passes_records_on_and_its_errors_do_not_spread():
    world = settled("a", Host("old"), "m", "v")
    cut(world, "a", "mv")
    world.hosts["v"].rate = 30
    assert world.run_until(lambda: world.hosts["a"].daemon.payloads["v"].report.demand > 0.01, 3000)
    send(world, "old", own(world)._replace(incarnation=5, claim=Claim.LEFT))
    assert holds(world, lambda: state(world, "a", "v") == "alive", 1500)
    assert is_current(world, "old")
    send(world, "old", own(world)._replace(incarnation=MAX_INCARNATION, address=ELSEWHERE))
    assert holds(world, lambda: is_current(world, "a") and is_current(world, "m"), 1500)
    assert world.tally.refused == 0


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
    assert holds(world, lambda: held(world, "a").address == own(world).address, 4000)
    assert gossip(world, "twin").identity.rival.boot == own(world).boot
    assert held(world, "a").version >= own(world).version - 1


def test_the_greatest_age_does_not_spoil_the_messages_of_its_holder():
    world = settled("a", "m", "v")
    cut(world, "m", "av")
    send(world, "a", own(world, "m")._replace(version=MAX_VERSION, age_ms=2**63 - 1))
    world.run(1000)
    assert world.tally.refused == 0


def test_a_key_that_is_none_verifies_nothing(trio):
    assert not PublicKey(b"\x02" + b"\xff" * 32).has_signed(own(trio))
    assert not PublicKey(b"").has_signed(own(trio))


def test_without_a_secret_no_key_is_believed():
    world = settled(Host("a"), Host("m"), Host("v"))
    deliver(world, "v", "a", Ping(1, 0, Signer(b"m", "nearload").public.encoded))
    send(world, "a", own(world)._replace(incarnation=1))
    assert held(world, "a").incarnation == 1


class TestInALargeCluster:
    @pytest.fixture
    def world(self, monkeypatch):
        monkeypatch.setattr(signing, "CHECK_ALL_UP_TO_SITES", 2)
        return settled("a", "m", "v")

    @pytest.mark.parametrize("forgery", sorted(FORGERIES.keys() - {"draining"}))
    def test_all_but_a_newer_report_is_checked_at_once(self, world, forgery):
        before = held(world, "a")
        send(world, "a", FORGERIES[forgery](own(world)))
        assert held(world, "a") == before

    def test_so_is_the_report_of_a_site_that_gets_our_requests(self, world):
        world.hosts["a"].rate = 200
        assert world.run_until(lambda: "v" in gossip(world, "a").prober.watched, 3000)
        send(world, "a", draining(own(world)))
        assert not world.hosts["a"].daemon.payloads["v"].draining

    def test_another_s_is_audited_and_one_forgery_ends_the_credit(self, world):
        payloads = world.hosts["a"].daemon.payloads
        cut(world, "a", "mv")  # so that only the audit can tell
        send(world, "a", draining(own(world)))
        assert payloads["v"].draining
        world.run(timing.gossip_interval_ms(3) + 1)
        assert held(world, "a").version == 0
        world.weather.cuts.clear()
        assert world.run_until(lambda: not payloads["v"].draining, 1000)
        send(world, "a", draining(own(world)))
        assert not payloads["v"].draining
