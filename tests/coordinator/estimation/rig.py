"""One site on virtual time: a bounded queue, a meter that sets the admission limit, and a backend of some kind."""

import dataclasses
import heapq
import itertools
import math
import random
from collections import deque

from coordinator.estimation.counters import Counters
from coordinator.estimation.levels import LevelTotals
from coordinator.estimation.meter import Meter
from nearload.lab.bench.latency.engine import Clock
from nearload.lab.traffic.work import draw_work_ms

QUEUE_LIMIT = 1024


class Pool:
    def __init__(self, workers):
        self.workers, self.busy, self.waiting = workers, 0, deque()

    def start(self, clock, work_ms, done):
        self.waiting.append((work_ms, done))
        self.dispatch(clock)

    def dispatch(self, clock):
        def finish(done):
            self.busy -= 1
            self.dispatch(clock)
            done()

        while self.waiting and self.busy < self.workers:
            work_ms, done = self.waiting.popleft()
            self.busy += 1
            clock.after(work_ms, finish, done)


class Cores:
    """Every request runs at once, on an equal share of the cores."""

    def __init__(self, workers):
        self.workers, self.running, self.order = workers, [], itertools.count()
        self.progress = self.at_ms = self.speed = 0.0
        self.awaited = None

    def start(self, clock, work_ms, done):
        self.advance(clock)
        heapq.heappush(self.running, (self.progress + work_ms, next(self.order), done))
        self.plan(clock)

    def advance(self, clock):
        self.progress += (clock.now_ms - self.at_ms) * self.speed
        self.at_ms = clock.now_ms

    def plan(self, clock):
        def finish(ticket):
            if ticket == self.awaited:
                self.advance(clock)
                done = heapq.heappop(self.running)[2]
                self.plan(clock)
                done()

        self.awaited = next(self.order)
        if self.running:
            self.speed = min(1.0, self.workers / len(self.running))
            clock.after(max(0.0, self.running[0][0] - self.progress) / self.speed, finish, self.awaited)


def unlimited():
    return Pool(math.inf)


class Rig:
    def __init__(self, backend, work_ms=50.0, distribution="exponential", seed=0, polled=False):
        self.backend, self.work_ms, self.distribution, self.polled = backend, work_ms, distribution, polled
        self.clock, self.meter, self.levels, self.rng = Clock(), Meter(None), LevelTotals(), random.Random(seed)
        self.arrivals = self.completed = self.in_service = self.queued = self.refused = 0
        self.service_ms = 0.0
        self.history = []
        self.measure()

    def measure(self, _=None):
        counters = Counters(self.arrivals, self.arrivals, 0, self.completed, self.completed, self.service_ms)
        by_level = None if self.polled else self.levels.read()
        counters = dataclasses.replace(counters, in_service=self.in_service, queued=self.queued, by_level=by_level)
        self.estimate = self.meter.update(counters, self.clock.now_ms)
        self.history.append(self.estimate)
        self.admit()
        self.clock.after(self.rng.uniform(80, 120), self.measure)

    def admit(self):
        while self.queued and self.in_service < self.estimate.admit:
            self.queued -= 1
            self.in_service += 1
            self.begin(self.in_service, self.clock.now_ms)

    def begin(self, level, began_ms):
        def done():
            self.in_service -= 1
            self.completed += 1
            self.service_ms += self.clock.now_ms - began_ms
            self.levels.add(level, 1.0, self.clock.now_ms - began_ms)
            self.admit()

        self.backend.start(self.clock, draw_work_ms(self.distribution, self.work_ms, self.rng), done)

    def offer(self, busy_workers, seconds):
        """Poisson arrivals that would keep so many workers busy. Returns how many were kept busy."""
        before, end_ms = self.completed, self.clock.now_ms + 1000 * seconds
        while (
            busy_workers and (at_ms := self.clock.now_ms + self.rng.expovariate(busy_workers / self.work_ms)) < end_ms
        ):
            self.clock.run_until(at_ms)
            self.arrivals += 1
            if self.queued < QUEUE_LIMIT:
                self.queued += 1
                self.admit()
            else:
                self.refused += 1
        self.clock.run_until(end_ms)
        return (self.completed - before) * self.work_ms / (1000 * seconds)
