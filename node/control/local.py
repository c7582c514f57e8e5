"""From the meter's estimate and the config to what the coordinator is told of its own site."""

import math
from typing import Literal

from coordinator.estimation.counters import Estimate
from coordinator.model.server import Model
from coordinator.protocol.messages import MAX_LOAD
from coordinator.protocol.view import Local
from node.config import Config

Phase = Literal["serving", "draining", "stopping"]
UNKNOWN_SERVICE_MS = 1.0  # until some site has served a request, nothing looks worth relaying


def local_state(
    config: Config, estimate: Estimate, health: float, phase: Phase, peers_service_ms: float | None
) -> Local:
    workers = estimate.curve.concurrency * (health or 1.0)
    whole = max(1, math.ceil(workers))
    # A fraction of a worker is a whole one that is slower by as much, so that capacity follows health exactly.
    service_ms = (estimate.service_ms or peers_service_ms or UNKNOWN_SERVICE_MS) * whole / workers
    window_ms = config.linear_window_ms if config.model == "linear" else 0.0
    error, typical_ms = (estimate.service_error, estimate.typical_ms) if estimate.service_ms else (1.0, 0.0)
    model = Model.of(service_ms, estimate.curve._replace(concurrency=whole), float(window_ms), error, typical_ms)
    cap = config.trust.max_foreign_load
    return Local(
        model=model,
        demand=min(MAX_LOAD, float(estimate.demand)),
        pinned=min(MAX_LOAD, float(estimate.pinned)),
        noise=min(1.0, float(estimate.noise)),
        # A site that stops keeps its own row: a data plane that outlives the daemon goes on by it.
        working=health > 0 and phase != "draining",
        accepting=health > 0 and phase == "serving",
        informed=bool(estimate.service_ms or peers_service_ms),
        foreign_cap=None if cap is None else cap * model.capacity,
        selfish=config.strategy == "selfish",
        replicas=config.replicas,
    )
