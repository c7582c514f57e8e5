"""Describes this site to a service's coordinator, which runs the load-balancing algorithm.

`ServiceControl` calls `local_state` after each reading. It combines the meter's estimate of demand and service time
with the config, the backends' health and the site's phase.
"""

import math
from typing import Literal

from coordinator.estimation.counters import Estimate
from coordinator.model.server import MAX_SERVICE_MS, MIN_SERVICE_MS, Model
from coordinator.protocol.messages import MAX_LOAD
from coordinator.protocol.view import LocalState
from node.config import Config

Phase = Literal["serving", "draining", "stopping"]
# The service time that is assumed until some site has had a request. It is so short that nothing looks worth relaying.
UNKNOWN_SERVICE_MS = 1.0


def local_state(
    config: Config, estimate: Estimate, health: float, phase: Phase, guessed_service_ms: float | None
) -> LocalState:
    """Build the coordinator's view of its own site.

    `health` is the usable share of the backends. `guessed_service_ms` stands in until this site has measured its own
    service time.
    """
    workers = estimate.curve.concurrency * (health or 1.0)
    whole = max(1, math.ceil(workers))
    # The model needs whole workers. Round up and slow them in proportion, so that capacity follows health exactly.
    service_ms = (estimate.service_ms or guessed_service_ms or UNKNOWN_SERVICE_MS) * whole / workers
    window_ms = config.linear_window_ms if config.model == "linear" else 0.0
    error, typical_ms = (estimate.service_error, estimate.typical_ms) if estimate.service_ms else (1.0, 0.0)
    model = Model(
        service_ms=min(MAX_SERVICE_MS, max(MIN_SERVICE_MS, service_ms)),
        concurrency=whole,
        window_ms=float(window_ms),
        error=min(1.0, error),
        typical_ms=min(MAX_SERVICE_MS, typical_ms),
        size_nats=estimate.size_nats if health == 1 else 0.0,  # only the size of a whole site is worth adopting
        refuses=estimate.refuses,
    )
    cap = config.trust.max_foreign_load
    return LocalState(
        model=model,
        demand=min(MAX_LOAD, float(estimate.demand)),
        pinned=min(MAX_LOAD, float(estimate.pinned)),
        noise=min(1.0, float(estimate.noise)),
        # A stopping site keeps its own requests local in the plan, because HAProxy follows it after the daemon exits.
        working=health > 0 and phase != "draining",
        accepting=health > 0 and phase == "serving",
        informed=bool(estimate.service_ms or guessed_service_ms),
        foreign_cap=None if cap is None else cap * model.capacity,
        selfish=config.strategy == "selfish",
        replicas=config.replicas,
        penalty_ms=float(config.penalty_ms),
    )
