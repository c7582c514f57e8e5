"""Timings of single requests, which HAProxy logs to a ring buffer.

Its own averages will not do: they are whole milliseconds over the last 1,024 requests, and end at the answer's head.
"""

import math
from typing import NamedTuple

from coordinator.routing.blame import is_failure
from node.config.http import MAX_COST, MIN_COST
from node.dataplane.contract import FAILING_STATUSES

LOG_FORMAT = "%f %b %s %ST %ts %Tw %Ta %TR %[var(txn.began)] %[date(0,us)] %[var(txn.cost)]"
CLOCKS_AGREE_MS = 2.5


class Sample(NamedTuple):
    frontend: str
    backend: str
    server: str
    status: int
    ending: str
    """HAProxy's termination state: "--" when all went well."""
    latency_ms: float
    service_ms: float
    cost: float
    ended_ms: float
    """Unix time."""

    @property
    def served(self) -> bool:
        return self.ending == "--" and self.status >= 200 and not is_failure(self.status)

    @property
    def backend_failed(self) -> bool:
        return self.ending == "SH" or (self.ending == "--" and self.status in FAILING_STATUSES)


def parse_sample(line: str) -> Sample | None:
    """None for HAProxy's other messages, and for a request that it refused before any rule ran."""
    try:
        frontend, backend, server, status, ending, *timers, cost = line.split(" ")
        queue_ms, active_ms, head_ms, began_us, ended_us = map(int, timers)
        code = int(status)
    except ValueError:
        return None
    # The timers count whole milliseconds. The wall clock is finer, but may step.
    coarse_ms, fine_ms = active_ms - head_ms, (ended_us - began_us) / 1000
    latency_ms = max(0.0, fine_ms if abs(fine_ms - coarse_ms) < CLOCKS_AGREE_MS else coarse_ms)
    # After a wait, both ends of the service are rounded alike, which cancels in the mean.
    service_ms = max(0, coarse_ms - queue_ms) if queue_ms > 0 else latency_ms
    return Sample(frontend, backend, server, code, ending, latency_ms, service_ms, _cost(cost), ended_us / 1000)


def _cost(field: str) -> float:
    if field == "-":
        return 1.0
    try:
        cost = float(bytes.fromhex(field))
    except ValueError:
        return 1.0
    return min(max(cost, MIN_COST), MAX_COST) if 0 <= cost < math.inf else 1.0
