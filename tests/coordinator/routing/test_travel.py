import pytest

from coordinator.routing.travel import RETEST_SHARE, TravelMeter


def test_a_body_counts_while_it_arrives_as_far_as_it_is_slower_than_local_ones():
    meter = TravelMeter()
    meter.bulk_read(None, 10, 10_000)
    link = meter.depart("b")
    link.head(0)
    meter.bulk_read(link, 110, 10_000)
    assert meter.read(0, {"b"}) == {"b": 100}


def test_an_unused_peer_is_tried_again_and_one_relay_then_decides():
    meter = TravelMeter()
    for _ in range(20):
        meter.depart("b").head(1000)
    assert meter.read(500 / RETEST_SHARE, {"b"}) == {"b": pytest.approx(500)}
    assert meter.read(500 / RETEST_SHARE, {"b"}).get("b", 0) < 1
    link = meter.depart("b")
    assert meter.read(0, {"b"}) == {"b": pytest.approx(1000)}
    link.head(0)
    assert meter.read(0, {"b"})["b"] < 50


def test_relays_that_sat_out_a_peers_outage_are_not_held_against_it():
    meter = TravelMeter()
    stalled = meter.depart("b")
    meter.read(0, set())
    meter.depart("b").head(0)
    stalled.head(5000)
    assert meter.read(0, {"b"}) == {}
