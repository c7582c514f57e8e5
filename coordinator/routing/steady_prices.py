"""The prices that adaptive routing goes by: the plan's, rid of what can only be noise.

Near saturation a price is very steep in the load, so an error of 2% in a measured capacity can outweigh an ocean.
But much is known of the true prices without measuring them.
"""

from collections.abc import Mapping

from coordinator.routing.arrival_cost import unit_queue
from coordinator.routing.plan import Plan, Target

MOST_BASE_WAIT = 2.0
"""In service times. Sites that help each other out form one large pool, whose price stays low far longer."""
_ROUNDING = 1e-6


def steady_prices(plan: Plan, targets: Mapping[str, Target]) -> dict[str, float]:
    """In ms, for the given part of the plan's targets."""
    # Worked out afresh, since under the linear model the plan's own prices say nothing of queues.
    prices = {
        site: each.service_ms * unit_queue(each.concurrency).price(each.load * each.service_ms)
        for site, each in targets.items()
    }
    free = [site for site, each in targets.items() if not each.limited]
    if not free:
        return prices
    # No site stays dearer than the cheapest one plus the way there, which is at most the way through here.
    cheapest = min(free, key=prices.__getitem__)
    least_ms, way_ms = prices[cheapest], targets[cheapest].rtt_ms
    for site, each in targets.items():
        prices[site] = min(prices[site], least_ms + way_ms + each.rtt_ms)
    if not plan.selfish:
        _level(plan, {site: targets[site].rtt_ms for site in free}, prices)
    excess_ms = max(0.0, least_ms - (1 + MOST_BASE_WAIT) * targets[cheapest].service_ms)
    return {site: price_ms - excess_ms for site, price_ms in prices.items()}


def _level(plan: Plan, rtt_ms: Mapping[str, float], prices: dict[str, float]) -> None:
    """At the optimum, round trip plus price is the same at every site in the row, and no lower at any other."""
    bound = plan.most - _ROUNDING if plan.most < 1 else 2.0
    shares = {site: share for site, share in plan.fractions.items() if site in rtt_ms and share < bound}
    if not shares:
        return
    level_ms = sum(share * (rtt_ms[site] + prices[site]) for site, share in shares.items()) / sum(shares.values())
    for site, way_ms in rtt_ms.items():
        if site in shares or (site not in plan.fractions and way_ms + prices[site] < level_ms):
            prices[site] = level_ms - way_ms
