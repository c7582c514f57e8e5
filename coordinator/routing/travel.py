"""Measures what relays to each peer take beyond the ping and beyond their time at that peer: their *excess travel*.

A ping says nothing of a link's bandwidth, or of a relay path that differs from the path of gossip. So each relay is
timed, in two parts. Until the response's head, the peer says how long it held the request, and the rest was travel. In
the body, the wait before a large read was travel, as far as it exceeds what local backends take for as many bytes.
Small reads count for nothing, because a stream of tokens or events arrives at its backend's pace.

Time counts as soon as it has passed, so a thin link shows while the first response is still crossing it.
"""

from collections.abc import Container

RECENT_RELAYS = 16.0
"""The excess is a moving average over about this many relays."""
BULK_BYTES = 1024
"""A read of at least this size is taken to have waited for the link."""
RETEST_SHARE = 0.01
"""A peer that gets no relays looks closer by this share of all the work routed meanwhile. So it is tested again, and
the tests cost about this share of the time."""


class LinkExcess:
    """The excess travel of the relays to one peer."""

    __slots__ = ("relays", "total_ms", "used_at_work_ms")

    def __init__(self) -> None:
        self.total_ms = self.relays = self.used_at_work_ms = 0.0

    @property
    def mean_ms(self) -> float:
        return self.total_ms / self.relays if self.relays else 0.0

    def head(self, excess_ms: float) -> None:
        """A response has begun, after `excess_ms` of excess travel."""
        self.total_ms += (excess_ms if excess_ms > 0 else 0.0) - self.total_ms / RECENT_RELAYS
        self.relays += 1 - self.relays / RECENT_RELAYS


class TravelMeter:
    def __init__(self) -> None:
        self._by_peer: dict[str, LinkExcess] = {}
        self._work_ms = 0.0
        """The work that this site has routed in all, as of the last reading."""
        self._local_ms = self._local_bytes = 0.0

    def depart(self, peer: str) -> LinkExcess:
        """A relay leaves, and is to report to the result."""
        link = self._by_peer.get(peer) or self._by_peer.setdefault(peer, LinkExcess())
        if link.used_at_work_ms < self._work_ms and (mean_ms := link.mean_ms):
            # A stale average gets its value back but loses its weight, so that this one relay can replace it.
            weight = max(1 / RECENT_RELAYS**2, self._current_ms(link) / mean_ms)
            link.total_ms *= weight
            link.relays *= weight
        link.used_at_work_ms = self._work_ms
        return link

    def bulk_read(self, link: LinkExcess | None, waited_ms: float, size: int) -> None:
        """At least BULK_BYTES of a body have arrived over a link, or for None from a local backend."""
        if link is None:
            kept = 1 - 1 / RECENT_RELAYS**2
            self._local_ms = kept * self._local_ms + waited_ms
            self._local_bytes = kept * self._local_bytes + size
        else:
            expected_ms = size * self._local_ms / self._local_bytes if self._local_bytes else 0.0
            link.total_ms = max(0.0, link.total_ms + waited_ms - expected_ms)

    def read(self, routed_ms: float, usable: Container[str]) -> dict[str, float]:
        """The excess of each peer that has any. `routed_ms` is the work routed since the last call, in service time.

        A peer that is no longer usable is forgotten, and so are its open relays: they only measure its outage.
        """
        self._work_ms += routed_ms
        self._by_peer = {peer: link for peer, link in self._by_peer.items() if peer in usable}
        return {peer: ms for peer, link in self._by_peer.items() if (ms := self._current_ms(link))}

    def _current_ms(self, link: LinkExcess) -> float:
        return max(0.0, link.mean_ms - RETEST_SHARE * (self._work_ms - link.used_at_work_ms))
