"""The pair protocol between real daemons, over HTTP."""

import contextlib
import dataclasses
import threading
import time

import pytest

from coordinator.protocol.messages import Agreement, Amendment, Busy, Inquiry, Proposal, Receipt, Send
from coordinator.protocol.row import CONCURRENT_MS
from nearload.lab.rig.cluster import Cluster
from nearload.lab.rig.processes import NEARLOAD
from nearload.lab.traffic.load import summarise
from node.process.clock import now_ms
from tests.cluster.puppet import Puppet
from tests.cluster.sites import reconfigure, site, three, traffic


@contextlib.contextmanager
def rows_watched(cluster):
    """Fails unless every row that any daemon shows meanwhile, its own or a peer's, sums to 1."""
    sums, over = [], threading.Event()

    def watch():
        while not over.wait(0.2):
            for members in (daemon.members() for daemon in cluster if daemon.running):
                sums.extend(sum(m["fractions"].values()) for m in members.values() if m["state"] == "alive")

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
    assert sums
    assert sums == pytest.approx([1] * len(sums), abs=1e-5)


@contextlib.contextmanager
def beside_a_puppet(name, *others):
    """The real site "m" and a scripted one. A proposal's lease grows with the round trip, so the script has time."""
    absent = dataclasses.replace(site(name), start=False)
    with Cluster([site("m"), *others, absent], rtt_ms=200) as cluster, Puppet(cluster[name]) as puppet:
        reconfigure(cluster["m"], {"peers": {name: {"relay_address": None}}})  # the puppet advertises its own
        cluster.wait_until(lambda: cluster["m"].members().get(name, {}).get("rtt_ms"))
        cluster.wait_until(lambda: "m" in puppet.site.default.view.usable)
        with rows_watched(cluster):
            yield cluster, puppet


def latest_exchange(site):
    exchange = site.status()["exchanges"][0]
    return exchange["partner"], exchange["origins"]


def test_two_sites_agree_and_a_third_sites_share_moves_between_two_others():
    # The hot site itself could not find "far": while it is draining it starts no exchange and is offered none.
    token = "sixteen letters or more"
    specs = three(hot={"admin_token": token}, near={"trust": {"send_allow": []}})
    with Cluster(specs, rtt_ms=[[0, 40, 240], [40, 0, 200], [240, 200, 0]]) as cluster, rows_watched(cluster):
        hot, near = cluster["hot"], cluster["near"]
        with traffic(cluster, {"hot": 25}):
            cluster.wait_until(lambda: hot.share("near") > 0.3)
            cluster.wait_until(lambda: any(each["origins"] == ["hot"] for each in near.status()["exchanges"]))
        assert cluster.spawn([*NEARLOAD, "drain", "--config", hot.config_path], "drain.log").popen.wait(60) == 0
        with traffic(cluster, {"hot": 8}) as own:
            cluster.wait_until(lambda: hot.share("near") == 1 and hot.members()["hot"]["demand"] > 5)
            with traffic(cluster, {"near": 15}) as others:
                cluster.wait_until(lambda: hot.share("far") > 0.5)
                cluster.wait_until(lambda: latest_exchange(near) == ("far", ["hot"]))
        assert summarise(own.records + others.records).failures == {}


@pytest.mark.parametrize(("name", "expected"), [("a", Agreement), ("z", Busy)])
def test_of_crossed_proposals_exactly_one_goes_through(name, expected):
    with beside_a_puppet(name) as (cluster, puppet):

        def cross(sender, message):
            if isinstance(message, Inquiry):
                return puppet.behave(sender, message, now_ms())
            if isinstance(message, Proposal) and len(puppet.of_kind(Proposal)) == 1:
                view = puppet.site.default.view
                return [Send(sender, Proposal(77, view.side([sender]), view.own_flow(sender)))]
            return []

        puppet.script = cross
        with traffic(cluster, {"m": 17}):
            [reply] = cluster.wait_until(lambda: puppet.of_kind(Agreement | Busy))
            assert (type(reply), reply.id) == (expected, 77)
            assert (cluster["m"].share(name) > 0) == (expected is Agreement)


def test_a_partner_that_dies_mid_exchange_costs_one_step_and_no_request():
    with beside_a_puppet("a", site("spare", trust={"serve_deny": ["m"]})) as (cluster, puppet):

        def die_on_proposal(sender, message):
            return (puppet.die() or []) if isinstance(message, Proposal) else puppet.behave(sender, message, now_ms())

        puppet.script = die_on_proposal
        with traffic(cluster, {"m": 17}) as load:
            cluster.wait_until(lambda: cluster["m"].status()["exchange_counts"]["expired"])
            assert cluster["m"].status()["fractions"] == {"m": 1}
            reconfigure(cluster["spare"], {"trust": None})
            cluster.wait_until(lambda: cluster["m"].share("spare") > 0.2)
        assert summarise(load.records).failures == {}


def test_a_repeated_amendment_counts_once_and_a_late_one_not_at_all():
    with beside_a_puppet("a") as (cluster, puppet), traffic(cluster, {"m": 5}):
        cluster.wait_until(lambda: puppet.site.payloads["m"].report.demand)
        report = puppet.site.payloads["m"].report

        def amend(id):
            before = len(puppet.of_kind(Receipt))
            puppet.send(Send("m", Amendment(id, "m", report.epoch, report.version, "m", "a", 0.25)))
            return cluster.wait_until(lambda: puppet.of_kind(Receipt)[before:])[0].stake.share

        assert amend(1) == amend(1) == 0.25
        time.sleep(CONCURRENT_MS / 1000 + 0.1)
        assert amend(1) == amend(2) == 0.25
        assert cluster["m"].status()["fractions"] == {"m": 0.75, "a": 0.25}
