"""One site on virtual time: a backend of some kind, a balancer and a meter."""

import random
from dataclasses import replace

from coordinator.balancer.core import Balancer
from coordinator.balancer.handle import Ending
from coordinator.estimation.meter import Meter
from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.clock import VirtualClock
from nearload.lab.traffic.workers import WorkerPool
from nearload.lab.traffic.workload import draw_arrivals, draw_work_ms
from node.config import Config
from node.control.local import local_state

QUEUE_MS = 5000
CONFIG = Config.model_validate({"name": "a", "backend": {"urls": ["http://127.0.0.1"]}})


class Call:
    def __init__(self, rig, job):
        self.rig, self.job, self.handle = rig, job, rig.balancer.pick(rig.clock.now_ms)

    def slot_granted(self, _):
        if self.job.fails:
            self.rig.clock.after(1, self.end, Ending.COMPLETE, 503)
        else:
            self.rig.pool.run(self.job.work_ms, lambda: self.end(Ending.COMPLETE, 200))

    def slot_timed_out(self, _):
        self.job.shed = True
        self.end(Ending.VOID, 0)

    def end(self, ending, status):
        self.job.latency_ms = self.rig.clock.now_ms - self.job.at_ms
        self.rig.balancer.end(self.handle, self.rig.clock.now_ms, ending, status)


class Rig:
    def __init__(self, kind, workers, seed=0):
        self.clock, self.meter, self.rng = VirtualClock(), Meter(None), random.Random(seed)
        self.pool = WorkerPool(self.clock, kind, workers)
        self.balancer = Balancer("a", None, random.Random(seed), 0.0, print)
        self.balancer.configure("adaptive", 10_000, QUEUE_MS, 0)
        self.jobs, self.history = [], []
        self.measure()

    @property
    def estimate(self):
        return self.meter.estimate

    def measure(self):
        now_ms, plan = self.clock.now_ms, self.balancer.plan
        self.balancer.sweep(now_ms)
        self.history.append(self.meter.update(self.balancer.read(now_ms), now_ms, QUEUE_MS))
        model = local_state(CONFIG, self.estimate, 1, "serving", None).model
        plan = replace(plan, targets={"a": replace(plan.targets["a"], model=model)})
        self.balancer.follow(plan, self.estimate.limit, now_ms)
        self.clock.after(self.rng.uniform(80, 120), self.measure)

    def send(self, work_ms, fails=False):
        now_ms = self.clock.now_ms
        self.jobs.append(PlayedRequest(now_ms, 0, work_ms, fails))
        self.balancer.arrivals += 1
        call = Call(self, self.jobs[-1])
        if (may_send := self.balancer.start(call.handle, call, now_ms)) is not None:
            (call.slot_granted if may_send else call.slot_timed_out)(now_ms)

    def offer(self, per_second, seconds, work_ms, distribution="exponential", pattern="poisson", failing=0.0):
        """Returns the jobs that it made."""
        first, end_ms = len(self.jobs), self.clock.now_ms + 1000 * seconds
        for at_ms, factor in sorted(draw_arrivals(pattern, per_second / 1000, self.clock.now_ms, end_ms, self.rng)):
            self.clock.run_until(at_ms)
            self.send(draw_work_ms(distribution, factor * work_ms, self.rng), self.rng.random() < failing)
        self.clock.run_until(max(end_ms, self.clock.now_ms))
        return self.jobs[first:]
