"""Encodes routing decisions as entries of HAProxy's two maps.

`steered.py` writes the entries at each poll, and the rules in `printing/choice.py` read them for each request. A value
is a list of parts between slashes, since HAProxy's `field` converter can take those apart. There are four kinds:

    cost curve   id/server/floor/cap/slope/cap/slope[/cap/slope]
        The price of sending one more request to a site, as a function of the requests in flight there: the floor,
        plus a slope for each request beyond each cap. The optional third cap paces TLS handshakes.
    rivals       margin/id/id/...
        The sites that a request may choose instead of its planned site, if that saves more than the margin.
    share        id
        The key is a range of draws. A request whose draw falls in the range is planned for that site.
    forced pick  id/server/key/number/is-ejected
        Sends the next request to one site or backend, and is then deleted. Outlier detection uses two of them for a
        paired probe: one request goes to a suspect and one elsewhere, and their outcomes are compared.

HAProxy computes with integers only, so prices are in nanoseconds and caps in 1/LOAD_STEPS of a request.
"""

import math
from collections.abc import Callable, Container, Mapping
from itertools import accumulate

from coordinator.routing.cost_curves import CostCurve
from coordinator.routing.forced_picks import ForcedPicks
from coordinator.routing.outliers import OutlierDetector, PairedProbe
from node.dataplane.haproxy.layout import SHARE_SCALE

NS_PER_MS = 1_000_000
LOAD_STEPS = 16
"""The steps into which a cap divides one request."""

# Positions of the parts, counted from 1 as `field` does. Cost curves and forced picks share the first two.
ID, SERVER, FLOOR = 1, 2, 3
HANDSHAKE_CAP = 8
CAPS = (4, 6, HANDSHAKE_CAP)
FORCED_PICK_KEY, FORCED_PICK_NUMBER, FORCED_PICK_IS_EJECTED = 3, 4, 5

_INFINITE_NS = 1 << 50
"""Stands for an infinite price or margin, and leaves room for sums in 64 bits."""
_HANDSHAKE_SLOPE_NS = 4 * _INFINITE_NS
"""Steep enough to outweigh even an infinite margin."""
_SIGNIFICANT_DIGITS = 4
"""Prices are rounded, so that a tiny change causes no command."""


def cost_curve_entry(site_id: int, server: str, cost_curve: CostCurve, max_in_flight: int | None = None) -> str:
    """A site's cost curve. From `max_in_flight` requests on, every other site is cheaper."""
    parts = [_rounded(cost_curve.floor_ms * NS_PER_MS)]
    two_caps = (*cost_curve.caps, (0.0, 0.0), (0.0, 0.0))[:2]
    for cap, slope_ms in two_caps:
        parts += (round(cap * LOAD_STEPS), _rounded(slope_ms * NS_PER_MS / LOAD_STEPS))
    if max_in_flight:
        parts += (max_in_flight * LOAD_STEPS - 1, _HANDSHAKE_SLOPE_NS)
    return _joined(site_id, server, *parts)


def rivals_entry(margin_ms: float, site_ids: list[int]) -> str:
    return _joined(_rounded(margin_ms * NS_PER_MS), *site_ids)


def share_entries(base: int, shares: Mapping[int, float]) -> dict[str, str]:
    """A range of draws for each site's id. They are in the order of the ids, so new shares move the bounds least."""
    site_ids, total = sorted(shares), sum(shares.values())
    ends = [base + round(SHARE_SCALE * each / total) for each in accumulate(shares[site_id] for site_id in site_ids)]
    ranges = zip([base, *ends], ends, site_ids, strict=False)
    return {f"{start}:{end - 1}": str(site_id) for start, end, site_id in ranges if start < end}


class ForcedPickEntries:
    """The forced picks that one outlier detector has waiting in one HAProxy process.

    Each key is a range that starts at `lookup_key`. HAProxy looks that number up, finds the oldest entry, and deletes
    it by the copy of the key in its value. `server_of` gives the id and the server of a site or backend.
    """

    def __init__(
        self, outliers: OutlierDetector[str], lookup_key: int, server_of: Callable[[str], tuple[int, str]]
    ) -> None:
        self.forced_picks = ForcedPicks(outliers)
        self.entries: dict[str, str] = {}
        """The entries that HAProxy should hold."""
        self._targets: dict[str, str] = {}
        """The site or backend of each entry, by key."""
        self._lookup_key = lookup_key
        self._server_of = server_of

    def renew(
        self,
        unused_keys: Container[str],
        usable: Container[str],
        new_requests: int,
        now_ms: float,
        target_of: Callable[[PairedProbe[str]], str | None],
    ) -> None:
        """Drops the entries that HAProxy has used or whose target is no longer usable, and adds those now due."""
        outliers = self.forced_picks.outliers
        outliers.sweep(now_ms)
        self._targets = {
            key: target
            for key, target in self._targets.items()
            if outliers.cases and key in unused_keys and target in usable
        }
        self.entries = {key: self.entries[key] for key in self._targets}

        def usable_target_of(probe: PairedProbe[str]) -> str | None:
            return target if (target := target_of(probe)) in usable else None

        due = self.forced_picks.write(new_requests, len(self.entries), now_ms, usable_target_of)
        for number, target in due.items():
            key = f"{self._lookup_key}:{self._lookup_key + number}"
            self.entries[key] = _joined(*self._server_of(target), key, number, int(target in outliers.ejected))
            self._targets[key] = target


def _joined(*parts: int | str) -> str:
    return "/".join(map(str, parts))


def _rounded(ns: float) -> int:
    ns = min(max(ns, -_INFINITE_NS), _INFINITE_NS)
    return round(round(ns, _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(abs(ns))))) if ns else 0
