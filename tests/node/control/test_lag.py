from node.control.lag import RECENT_TIMERS, LoopLag


def test_one_stall_is_no_lasting_lag_and_lasting_lag_ends_with_its_cause():
    lag = LoopLag()
    lag.add(60_000)
    assert 0 < lag.notable_ms < 100 and not lag.is_lasting
    for late_ms in (300, 1):
        for _ in range(RECENT_TIMERS):
            lag.add(late_ms)
        assert (lag.is_lasting, lag.notable_ms) == ((True, 300) if late_ms == 300 else (False, 0))
