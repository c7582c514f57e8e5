"""The worker model that the sample backend and the latency simulation share, on virtual time."""

from types import SimpleNamespace

import pytest

from nearload.lab.clock import VirtualClock
from nearload.lab.traffic.workers import WorkerPool


class Steps:
    """A work item with the given steps, which notes when the latest of them ended."""

    def __init__(self, clock, *steps_ms):
        self.clock, self.steps_ms, self.ended_ms = clock, list(steps_ms), None

    def begin(self):
        return self.steps_ms.pop(0) if self.steps_ms else None

    def step(self):
        self.ended_ms = self.clock.now_ms
        return self.begin()


def end_times(kind, workers, arrivals):
    """When each item ends, for arrivals of (time, steps)."""
    clock = VirtualClock()
    pool = WorkerPool(clock, kind, workers)
    items = [Steps(clock, *steps_ms) for _, steps_ms in arrivals]
    for item, (at_ms, _) in zip(items, arrivals, strict=True):
        clock.at(at_ms, pool.submit, item)
    clock.run_until(1e6)
    return [item.ended_ms for item in items]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("pool", [2, 4, 5]),
        ("cores", [2.5, 4.5, 4.5]),
        ("batching", [44 / 21, 88 / 21, 109 / 21]),
        ("unlimited", [2, 4, 4]),
    ],
)
def test_three_requests_on_two_workers(kind, expected):
    assert end_times(kind, 2, [(0, [2]), (0, [4]), (1, [3])]) == pytest.approx(expected)


@pytest.mark.parametrize("running", [1, 10, 32])
def test_a_batched_token_takes_20_ms_and_one_for_each_running_request(running):
    assert end_times("batching", 32, [(0, [21] * 5)] * running) == pytest.approx([5 * (20 + running)] * running)


def test_a_late_timer_costs_no_capacity():
    timers = []
    clock = SimpleNamespace(now_ms=0, at=lambda *timer: timers.append(timer))
    pool = WorkerPool(clock, "pool", 1)
    for _ in range(10):
        pool.submit(Steps(clock, 1))
    ((_, callback, *arguments),) = timers
    clock.now_ms = 7.5
    callback(*arguments)
    assert (pool.running, len(pool.queue), timers[-1][0]) == (1, 2, 8)


def test_a_change_of_kind_keeps_the_work_done():
    clock = VirtualClock()
    pool = WorkerPool(clock, "cores", 1)
    items = [Steps(clock, 2) for _ in range(4)]
    for item in items:
        pool.submit(item)
    clock.at(4, pool.configure, "unlimited", 1)
    clock.run_until(100)
    assert [item.ended_ms for item in items] == [5] * 4


def test_thousands_of_requests_that_end_together_can_each_submit_another():
    clock, ended_ms = VirtualClock(), []
    pool = WorkerPool(clock, "unlimited", 0)
    for _ in range(2000):
        pool.run(1, lambda: pool.run(2, lambda: ended_ms.append(clock.now_ms)))
    clock.run_until(100)
    assert ended_ms == [3] * 2000


def test_the_load_average_follows_the_workers_and_the_queue():
    clock, seen = VirtualClock(), []
    pool = WorkerPool(clock, "pool", 2)
    for _ in range(3):
        pool.run(10_000, lambda: seen.append((pool.load.busy, pool.load.in_flight)))
    clock.run_until(20_000)
    assert seen[0] == pytest.approx((1, 1.5))
    assert seen[2] == pytest.approx((0.5, 0.5))


def test_the_virtual_clock_runs_callbacks_by_time_and_then_in_order_of_scheduling():
    clock, calls = VirtualClock(), []
    clock.at(2, calls.append, "second")
    clock.at(1, clock.after, 1, calls.append, "third")
    clock.at(1, calls.append, "first")
    clock.at(9, calls.append, "too late")
    clock.run_until(5)
    assert (calls, clock.now_ms, clock.next_event_ms) == (["first", "second", "third"], 5, 9)
