"""Follows a plan's relay fractions by smooth weighted round robin, as in nginx, counted in units of work."""

import random
from collections.abc import Collection, Mapping

from coordinator.model.placement import place
from coordinator.routing.plan import Plan, Target


class RoundRobin:
    """Each request credits every site with its share of the cost, and the site with the most credit pays for it."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._shares: Mapping[str, float] = {}
        self._targets: Mapping[str, Target] = {}
        self._credits: dict[str, float] = {}
        self._only: str | None = None

    def follow(self, plan: Plan) -> None:
        self._shares, self._targets = plan.fractions, plan.targets
        self._only = next(iter(plan.fractions)) if len(plan.fractions) == 1 else None
        # A site that drops out of the plan for a moment finds its credit again.
        self._credits = {site: credit for site, credit in self._credits.items() if site in plan.targets}
        for site in plan.fractions:
            self._credits.setdefault(site, 0.0)
        surplus = sum(self._credits[site] for site in plan.fractions)
        for site, share in plan.fractions.items():
            self._credits[site] -= surplus * share

    def pick(self, cost: float = 1.0, avoid: Collection[str] = ()) -> str | None:
        if self._only is not None and self._only not in avoid:
            return self._only
        shares = self._shares_without(avoid)
        if not shares:
            return next(iter(self._cheapest_first(avoid)), None)
        credits, scale = self._credits, cost / sum(shares.values())
        for site, share in shares.items():
            credits[site] += share * scale
        chosen = max(shares, key=credits.__getitem__)
        credits[chosen] -= cost
        return chosen

    def pick_distinct(self, copies: int, avoid: Collection[str] = ()) -> list[str]:
        chosen = place(self._shares_without(avoid), copies, self._rng.random())
        if len(chosen) < copies:
            chosen += self._cheapest_first({*avoid, *chosen})[: copies - len(chosen)]
        return chosen

    def _shares_without(self, avoid: Collection[str]) -> Mapping[str, float]:
        return {site: share for site, share in self._shares.items() if site not in avoid} if avoid else self._shares

    def _cheapest_first(self, avoid: Collection[str]) -> list[str]:
        """A site that limits what it takes comes last, as it is likely to refuse."""
        ranked = sorted((each.limited, each.travel_ms + each.price_ms, site) for site, each in self._targets.items())
        return [site for _, _, site in ranked if site not in avoid]
