"""When a site publishes its gossip record, on virtual time."""

from itertools import pairwise

import pytest

from gossip.core import Gossip
from gossip.timing import heartbeat_ms
from nearload.lab.simulator.host import Host
from node.peer.publishing import BURST, CLUSTER_REWRITES_PER_S, PayloadSummary, Publisher
from tests.worlds import cluster

READING_MS = 100
NOISE = 0.01
SURGE_S, CALM_S = 20, 600
GROWTH = {
    "steady": lambda _: 1,
    "jittery": lambda reading: 1 + NOISE * (-1) ** reading / 7 + 1e-9,
    "surging": lambda _: 1.05,
}


class Reporter:
    """One site of a large cluster."""

    def __init__(self, sites):
        self.sites, self.readings, self.load = sites, 0, 1.0
        self.publisher = Publisher(self.summary(), 0)

    def summary(self):
        return {"only": PayloadSummary((True, False, 0), {"local": 1.0}, (self.load,), 0)}

    def reports(self, load, seconds):
        """The times at which it publishes."""
        times_ms = []
        for _ in range(seconds * 1000 // READING_MS):
            self.readings += 1
            self.load *= GROWTH[load](self.readings)
            if self.publisher.due(self.summary(), {"only": NOISE}, self.sites, self.readings * READING_MS):
                times_ms.append(self.readings * READING_MS)
        return times_ms


@pytest.mark.parametrize("calm", ["steady", "jittery"])
@pytest.mark.parametrize("sites", [30, 100, 300])
def test_every_surge_after_a_calm_is_reported_as_fully_as_the_first(sites, calm):
    site = Reporter(sites)
    first = len(site.reports("surging", SURGE_S))
    assert first >= BURST - 2
    for _ in range(2):
        site.reports(calm, CALM_S)
        assert len(site.reports("surging", SURGE_S)) >= first - 2


@pytest.mark.parametrize("load", GROWTH)
@pytest.mark.parametrize("sites", [30, 100, 300, 1000])
def test_a_site_keeps_both_its_heartbeat_and_its_share_of_the_budget(sites, load):
    times_ms = Reporter(sites).reports(load, CALM_S)
    assert max(later - earlier for earlier, later in pairwise(times_ms)) <= heartbeat_ms(sites) + READING_MS
    assert len(times_ms) <= BURST + 1 + CALM_S * CLUSTER_REWRITES_PER_S / sites


def test_a_daemons_reserve_refills_under_noisy_demand(monkeypatch):
    """Two daemons that budget as two of 60 would."""
    monkeypatch.setattr(Gossip, "sites", 60)
    world = cluster(Host("hot", rate=120, noise=0.1), Host("cold", rate=20, noise=0.1))
    world.run(10_000)
    publishers = [host.daemon._publisher for host in world.hosts.values()]
    for publisher in publishers:
        publisher._tokens = 0
    assert world.run_until(lambda: all(publisher._tokens >= BURST - 2 for publisher in publishers), 240_000)
