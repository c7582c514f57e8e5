"""A server's view of what other sites send it: derived from their rows, with agreed changes booked on top."""

from typing import NamedTuple

from coordinator.protocol.messages import OriginFlow, Receipt

BOOKING_MS = 2000  # an amendment that is not confirmed by then expires
REFUSAL_MS = 3000  # an origin that refused this server is not offered it again for this long


class _Booking(NamedTuple):
    amendment: int
    share: float
    expires_ms: float


class Inflows:
    def __init__(self) -> None:
        self._known: dict[str, OriginFlow] = {}
        self._using: dict[str, None] = {}  # an ordered set
        self._bookings: dict[str, _Booking] = {}
        self._last_receipt: dict[str, int] = {}
        self._refusals: dict[str, float] = {}

    def flows(self) -> dict[str, OriginFlow]:
        """Of every origin that uses this server, or is about to."""
        stakes = {origin: self._known[origin] for origin in self._using}
        for origin, booking in self._bookings.items():
            stakes[origin] = self._known[origin]._replace(share=booking.share)
        return stakes

    def learn(self, origin: str, stake: OriginFlow, *, new_epoch: bool = False) -> None:
        """Only gossip can tell which of two epochs is the later, so only it may bring a `new_epoch`."""
        known = self._known.get(origin)
        if known and known.epoch == stake.epoch:
            if stake.version < known.version:
                return
        elif new_epoch:
            self.forget(origin)
        else:
            return
        self._known[origin] = stake
        if stake.share:
            self._using[origin] = None
        else:
            self._using.pop(origin, None)

    def forget(self, origin: str) -> None:
        for table in (self._known, self._using, self._bookings, self._last_receipt, self._refusals):
            table.pop(origin, None)

    def book(self, origin: str, amendment: int, change: float, now_ms: float) -> None:
        """Count an agreed change at once, so that the same spare capacity is not promised twice."""
        if origin in self._known and self._last_receipt.get(origin) != amendment:
            share = (self._bookings.get(origin) or self._known[origin]).share + change
            self._bookings[origin] = _Booking(amendment, min(1.0, max(0.0, share)), now_ms + BOOKING_MS)

    def confirm(self, origin: str, receipt: Receipt, now_ms: float) -> None:
        self.learn(origin, receipt.stake)
        self._last_receipt[origin] = receipt.id
        if origin in self._bookings and self._bookings[origin].amendment == receipt.id:
            del self._bookings[origin]
        if receipt.refused:
            self._refusals[origin] = now_ms + REFUSAL_MS

    def refused_by(self, origin: str) -> bool:
        return origin in self._refusals

    def expire(self, now_ms: float) -> None:
        self._bookings = {origin: entry for origin, entry in self._bookings.items() if entry.expires_ms > now_ms}
        self._refusals = {origin: until_ms for origin, until_ms in self._refusals.items() if until_ms > now_ms}
