"""The kinds of sample backend, on virtual time."""

import math

import pytest

from nearload.lab.traffic.workers import WorkerPool


class Job:
    def __init__(self, *steps):
        self.steps, self.ended = list(steps), 0

    def begin(self):
        return self.steps.pop(0) if self.steps else None

    def step(self):
        self.ended += 1
        return self.begin()


def ends(kind, count, arrivals):
    """When each job's last step ends, for arrivals of (time, steps)."""
    workers, times, jobs = WorkerPool(kind, count, 0), {}, []
    for at, steps in [*arrivals, (math.inf, ())]:
        while (due := workers.due) < at:
            workers.advance(due)
            times |= {job: due for job, last in jobs if job.ended == last and job not in times}
        if steps:
            jobs.append((Job(*steps), len(steps)))
            workers.submit(jobs[-1][0], at)
    return [times[job] for job, _ in jobs]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("pool", [2, 4, 5]),
        ("cores", [2.5, 4.5, 4.5]),
        ("batching", [44 / 21, 88 / 21, 109 / 21]),
        ("unlimited", [2, 4, 4]),
    ],
)
def test_three_jobs_on_two_workers(kind, expected):
    assert ends(kind, 2, [(0, [2]), (0, [4]), (1, [3])]) == pytest.approx(expected)


@pytest.mark.parametrize("running", [1, 10, 32])
def test_a_batched_token_takes_20_ms_and_one_for_each_running_request(running):
    assert ends("batching", 32, [(0, [21] * 5)] * running) == pytest.approx([5 * (20 + running)] * running)


def test_a_late_call_costs_no_capacity():
    workers = WorkerPool("pool", 1, 0)
    for _ in range(10):
        workers.submit(Job(1), 0)
    workers.advance(7.5)
    assert (workers.running, workers.queued, workers.due) == (1, 2, 8)


def test_a_change_of_kind_keeps_the_work_done():
    workers = WorkerPool("cores", 1, 0)
    for _ in range(4):
        workers.submit(Job(2), 0)
    workers.configure("unlimited", 1, 4)
    assert workers.due == 5


def test_the_load_average_follows_the_workers_and_the_line():
    workers = WorkerPool("pool", 2, 0)
    for _ in range(3):
        workers.submit(Job(10), 0)
    workers.advance(9)
    assert (workers.load.busy, workers.load.in_flight) == pytest.approx((1, 1.5))
    workers.advance(19)
    assert (workers.load.busy, workers.load.in_flight) == pytest.approx((0.5, 0.5))
