"""One site on virtual time: a backend of some kind, its log and a meter."""

import random

from coordinator.estimation.counters import Counters
from coordinator.estimation.meter import Meter
from nearload.lab.bench.latency.engine import QUEUE_TIMEOUT_MS, SiteModel
from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.clock import VirtualClock
from nearload.lab.traffic.workers import WorkerPool
from nearload.lab.traffic.workload import draw_arrivals, draw_work_ms


class Rig:
    def __init__(self, kind, workers, seed=0):
        self.clock, self.meter, self.rng = VirtualClock(), Meter(None), random.Random(seed)
        self.server = SiteModel(self.clock, WorkerPool(self.clock, kind, workers), self.answer)
        self.jobs, self.history = [], []
        self.measure()

    @property
    def estimate(self):
        return self.meter.estimate

    def answer(self, job):
        job.latency_ms = self.clock.now_ms - job.at_ms

    def measure(self):
        server, now_ms, count = self.server, self.clock.now_ms, len(self.jobs)
        service, queued = server.log.read(now_ms), len(server.queue)
        counters = Counters(count, count, service=service, in_service=server.log.level, queued=queued)
        self.history.append(self.meter.update(counters, now_ms, QUEUE_TIMEOUT_MS))
        server.limit = self.estimate.limit
        server.dispatch()
        self.clock.after(self.rng.uniform(80, 120), self.measure)

    def offer(self, per_second, seconds, work_ms, distribution="exponential", pattern="poisson", failing=0.0):
        """Returns the jobs that it made."""
        first, end_ms = len(self.jobs), self.clock.now_ms + 1000 * seconds
        for at_ms, factor in sorted(draw_arrivals(pattern, per_second / 1000, self.clock.now_ms, end_ms, self.rng)):
            self.clock.run_until(at_ms)
            size_ms = draw_work_ms(distribution, factor * work_ms, self.rng)
            self.jobs.append(PlayedRequest(at_ms, 0, size_ms, self.rng.random() < failing))
            self.server.accept(self.jobs[-1])
        self.clock.run_until(max(end_ms, self.clock.now_ms))
        return self.jobs[first:]
