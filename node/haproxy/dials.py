"""How many requests may be at a peer at once, which is the only way to pace HAProxy's TLS handshakes.

HAProxy dials for every request that finds no idle connection. After a reload, or when a spill begins, that is every
request until the first handshakes end. Above a few hundred a second they only delay each other, until all time out and
the peer counts as down. A request that finds a peer at its limit goes to another peer or home.
"""

import math

from coordinator.plan import Plan

FIRST_DIALS = 32
PLANNED_DIALS_PER_S = 200  # about what one core of a peer can answer
FURTHER_DIALS_PER_S = 25  # for tunnels and streams, which the plan does not count; too few to feed a pile-up
MAX_STEP_S = 0.5
HEADROOM = 2  # so that traffic can still grow under the limit that a killed daemon leaves


def planned_connections(plan: Plan, site: str, share: float) -> int:
    """Enough for this share of all the site's requests."""
    target = plan.targets[site]
    return FIRST_DIALS + math.ceil(HEADROOM * plan.demand * share * (target.rtt_ms + target.service_ms))


def next_limit(limit: int, connections: int, planned: int, elapsed_s: float) -> int:
    """`limit` is the present one, or 0 for none. `connections` are open or being opened."""
    ample = FIRST_DIALS + HEADROOM * connections
    if not 0 < limit <= 2 * ample:
        return ample
    per_s = PLANNED_DIALS_PER_S if limit < planned else FURTHER_DIALS_PER_S
    return max(limit, min(ample, limit + math.ceil(per_s * min(elapsed_s, MAX_STEP_S))))
