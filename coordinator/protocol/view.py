"""What a site knows: its own measurements, its row, its inflows and its peers' reports."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from coordinator.model.server import Model
from coordinator.protocol.messages import MAX_LOAD, OriginFlow, Receipt, Report, Side
from coordinator.protocol.row import Row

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


NEAREST_REPORTED = 3
LANDMARKS_REPORTED = 3


@dataclass(frozen=True, slots=True)
class Local:
    """The site's own measurements and settings."""

    model: Model
    demand: float = 0.0
    pinned: float = 0.0
    noise: float = 0.0
    working: bool = True
    """Its own requests may run here: false while its backends are down, or under maintenance."""
    accepting: bool = True
    """Others' requests may run here too."""
    informed: bool = True
    """False while the model rests on no measurement, its own or a peer's."""
    foreign_cap: float | None = None
    selfish: bool = False
    replicas: int = 1

    @property
    def trades(self) -> bool:
        return self.accepting and self.informed


class Peer(NamedTuple):
    report: Report
    round_trip_ms: float | None
    """None while the link is down."""
    may_send: bool
    """Our requests may run there now."""
    may_serve: bool
    """Its requests may run here now."""


class ClusterView:
    def __init__(self, name: str, epoch: int, local: Local) -> None:
        self.name, self.local = name, local
        self.row = Row(name, epoch)
        self.inflows = Inflows()
        self.peers: dict[str, Peer] = {}
        self.usable: dict[str, float] = {}
        """The round trip to each peer that may run our requests."""

    def set_peer(self, name: str, peer: Peer | None) -> None:
        known = self.peers.get(name)
        if peer is None:
            self.peers.pop(name, None)
            self.inflows.forget(name)
        else:
            self.peers[name] = peer
            if known is None or known.report is not peer.report:
                self.inflows.learn(name, peer.report.flow_to(self.name), new_epoch=True)
        if peer and peer.may_send and peer.report.accepting and peer.round_trip_ms is not None:
            self.usable[name] = peer.round_trip_ms
        else:
            self.usable.pop(name, None)

    def may_use(self, site: str) -> bool:
        return self.local.working if site == self.name else site in self.usable

    def servers(self) -> dict[str, float]:
        """The round trip to each site that may run our requests. With none, they stay here."""
        return {self.name: 0.0, **self.usable} if self.local.working or not self.usable else dict(self.usable)

    @property
    def most(self) -> float:
        return 1 / max(1, min(self.local.replicas, len(self.usable) + self.local.working))

    def own_flow(self, server: str) -> OriginFlow:
        local, row = self.local, self.row
        most = 0.0 if local.selfish else self.most
        return OriginFlow(row.epoch, row.version, local.demand, local.noise, row.shares.get(server, 0.0), most)

    def flows(self) -> dict[str, OriginFlow]:
        return {self.name: self.own_flow(self.name), **self.inflows.flows()}

    def load(self) -> float:
        return min(MAX_LOAD, self.local.pinned + sum(stake.demand * stake.share for stake in self.flows().values()))

    def round_trip_from(self, origin: str) -> float | None:
        """None if its requests may not run here. Round trips are symmetric, so ours stands in for the origin's."""
        if origin == self.name:
            return 0.0
        peer = self.peers.get(origin)
        return peer.round_trip_ms if peer and peer.may_serve and not self.inflows.refused_by(origin) else None

    def side(self, other_origins: Iterable[str]) -> Side:
        stakes = self.flows()
        known = ((origin, self.round_trip_from(origin)) for origin in (*stakes, *other_origins))
        round_trips = {origin: round_trip for origin, round_trip in known if round_trip is not None}
        movable, fixed, room = {}, self.local.pinned, self.local.foreign_cap
        for origin, stake in stakes.items():
            flow = stake.demand * stake.share
            if flow and stake.most and origin in round_trips:
                movable[origin] = stake
            else:
                fixed += flow
                if room is not None and origin != self.name:
                    room = max(0.0, room - flow)
        return Side(self.local.model, min(MAX_LOAD, fixed), room, movable, round_trips)

    def reported_round_trips(self) -> dict[str, float]:
        """To the row's sites, for others' partner choice; and to a few more, from which a map can be drawn."""
        known = {name: peer.round_trip_ms for name, peer in self.peers.items() if peer.round_trip_ms is not None}
        nearest = heapq.nsmallest(NEAREST_REPORTED, known, key=known.__getitem__)
        landmarks = heapq.nsmallest(LANDMARKS_REPORTED, known)
        return {name: known[name] for name in (*self.row.shares, *nearest, *landmarks) if name in known}
