"""How amendments change an origin's row, and how a server books them before the origin confirms."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.protocol.messages import Amendment, OriginFlow, Receipt
from coordinator.protocol.row import CONCURRENT_MS, Row
from coordinator.protocol.view import BOOKING_MS, Inflows

sites = st.sampled_from("abcd")
amendments = st.builds(
    Amendment, st.integers(0, 5), st.just("a"), st.just(7), st.integers(0, 4), sites, sites, st.floats(0, 1)
)


def move(share, id=1, version=0, epoch=7, source="a", target="b"):
    return Amendment(id, "a", epoch, version, source, target, share)


@given(st.lists(amendments, min_size=1, max_size=6), st.data())
def test_any_amendments_in_any_order_leave_a_distribution_and_each_counts_once(pool, data):
    row, now_ms, applied = Row("a", 7), 0, []
    for amendment, wait_ms in data.draw(st.lists(st.tuples(st.sampled_from(pool), st.integers(0, 4000)), min_size=8)):
        now_ms += wait_ms
        if row.amend(amendment, 1.0, now_ms):
            applied.append(amendment)
        assert sum(row.shares.values()) == pytest.approx(1, abs=1e-12)
        assert min(row.shares.values()) > 0
    assert len(applied) == len(set(applied)) == row.version


def test_an_amendment_is_clamped_to_what_is_there_and_to_the_replica_bound():
    row = Row("a", 7)
    row.amend(move(0.9), 0.5, 0)
    assert row.shares == {"a": 0.5, "b": 0.5}
    row.amend(move(0.9, id=2, source="b", target="c"), 1.0, 0)
    assert row.shares == {"a": 0.5, "c": 0.5}


def test_a_concurrent_amendment_applies_but_a_late_one_does_not():
    row = Row("a", 7)
    assert row.amend(move(0.1), 1.0, 0)
    assert row.amend(move(0.1, id=2, target="c"), 1.0, 10)
    assert not row.amend(move(0.1, id=3), 1.0, CONCURRENT_MS + 20)
    assert row.amend(move(0.1, id=4, version=2), 1.0, CONCURRENT_MS + 20)


@pytest.mark.parametrize("amendment", [move(0.5, epoch=6), move(0.5, version=1), move(0.5, target="a")])
def test_an_amendment_against_another_row_changes_nothing(amendment):
    row = Row("a", 7)
    assert not row.amend(amendment, 1.0, 0)
    assert row.shares == {"a": 1}


def flow(version, share):
    return OriginFlow(7, version, 1.0, 0.0, share, 1.0)


@pytest.fixture
def booked():
    inflows = Inflows()
    inflows.learn("a", flow(0, 0.1), new_epoch=True)
    inflows.book("a", 1, 0.3, 0)
    return inflows


def test_a_booking_counts_at_once_and_expires_unconfirmed(booked):
    assert booked.flows()["a"].share == pytest.approx(0.4)
    booked.expire(BOOKING_MS + 1)
    assert booked.flows()["a"].share == 0.1


def test_a_booking_is_not_counted_twice_when_gossip_overtakes_the_receipt(booked):
    booked.learn("a", flow(1, 0.4), new_epoch=True)
    assert booked.flows()["a"].share == pytest.approx(0.4)


def test_a_receipt_corrects_a_booking_and_older_gossip_does_not_undo_it(booked):
    booked.confirm("a", Receipt(1, flow(1, 0.25), refused=False), 10)
    booked.learn("a", flow(0, 0.1), new_epoch=True)
    assert booked.flows()["a"].share == 0.25
