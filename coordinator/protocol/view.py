"""Everything that one site knows when it balances: its measurements, its row, its inflows and its peers' reports.

The site's *row* is the share of its own requests that it sends to each site. Its *inflows* are the loads that other
sites, as *origins*, send to it. The control plane feeds `ClusterView`, and the rest of this package reads it.

A relay costs its *travel*: the round trip, plus the origin's *surcharge*, which is its `penalty_ms` and any time that
relays have been measured to take beyond the ping. Servers learn of surcharges from the origins' reports.
"""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from coordinator.model.server import Model
from coordinator.protocol.messages import MAX_LOAD, MAX_TRAVEL_MS, OriginFlow, Receipt, Report, Side
from coordinator.protocol.row import Row

BOOKING_MS = 2000  # a booking that no receipt confirms expires after this long
REFUSAL_MS = 3000  # an origin that refused to use this server is not asked to again for this long
# Beside the sites of its row, a site reports its round trips to this many nearest peers and this many landmarks.
NEAREST_REPORTED, LANDMARKS_REPORTED = 3, 3
MAX_REPORTED_SURCHARGES = 32


class _Booking(NamedTuple):
    amendment: int
    share: float
    expires_ms: float


class Inflows:
    """The flow that each other site sends to this server.

    The truth is in the origins' rows, which arrive by gossip and in messages. When an exchange agrees to change a flow,
    the new share is *booked* at once. The booking stands in for the row until the origin's receipt arrives or it
    expires.
    """

    def __init__(self) -> None:
        self._known: dict[str, OriginFlow] = {}
        self._active: dict[str, None] = {}  # an ordered set of the origins with a share above 0
        self._bookings: dict[str, _Booking] = {}
        self._last_receipt: dict[str, int] = {}  # a receipt may overtake the agreement that it confirms
        self._refusals: dict[str, float] = {}  # when each expires

    def flows(self) -> dict[str, OriginFlow]:
        """Return the flow of every origin that uses this server or is about to."""
        flows = {origin: self._known[origin] for origin in self._active}
        for origin, booking in self._bookings.items():
            flows[origin] = self._known[origin]._replace(share=booking.share)
        return flows

    def learn(self, origin: str, flow: OriginFlow, *, new_epoch: bool = False) -> None:
        """Record an origin's flow, unless a newer version is known.

        Epochs are random, so only gossip can tell which of two is the later. Only gossip may therefore pass
        `new_epoch`.
        """
        known = self._known.get(origin)
        if known and known.epoch == flow.epoch:
            if flow.version < known.version:
                return
        elif new_epoch:
            self.forget(origin)
        else:
            return
        self._known[origin] = flow
        if flow.share:
            self._active[origin] = None
        else:
            self._active.pop(origin, None)

    def forget(self, origin: str) -> None:
        for table in (self._known, self._active, self._bookings, self._last_receipt, self._refusals):
            table.pop(origin, None)

    def book(self, origin: str, amendment: int, change: float, now_ms: float) -> None:
        """Count an agreed change of an origin's share at once, so that spare capacity is not promised twice."""
        if origin in self._known and self._last_receipt.get(origin) != amendment:
            share = (self._bookings.get(origin) or self._known[origin]).share + change
            self._bookings[origin] = _Booking(amendment, min(1.0, max(0.0, share)), now_ms + BOOKING_MS)

    def confirm(self, origin: str, receipt: Receipt, now_ms: float) -> None:
        """Replace a booking by what the origin's receipt says."""
        self.learn(origin, receipt.stake)  # the wire format's name for the origin's flow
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


@dataclass(frozen=True, slots=True)
class LocalState:
    """The site's own measurements and settings. Loads are in units of work per ms."""

    model: Model
    demand: float = 0.0
    """The load of the site's own users that its row divides."""
    pinned: float = 0.0
    """Load that must run here whatever the rows say."""
    noise: float = 0.0
    """The relative standard error of `demand`."""
    working: bool = True
    """Whether its own requests may run here: false while its backends are down or draining."""
    accepting: bool = True
    """Whether other sites' requests may run here too."""
    informed: bool = True
    """False while `model` rests on no measurement, neither this site's nor a peer's."""
    foreign_cap: float | None = None
    """The most load that it takes from other sites."""
    selfish: bool = False
    replicas: int = 1
    penalty_ms: float = 0.0
    """The surcharge of most peers, which spares the report from naming them."""

    @property
    def can_exchange(self) -> bool:
        return self.accepting and self.informed


class Peer(NamedTuple):
    """Another site: its latest report, and what the link and the trust lists allow."""

    report: Report
    round_trip_ms: float | None
    """None while the link is down."""
    may_send: bool
    """Our requests may run there now."""
    may_serve: bool
    """Its requests may run here now."""
    surcharge_ms: float = 0.0
    """On our requests that run there."""


class ClusterView:
    """One site's view of the cluster, for one service."""

    def __init__(self, name: str, epoch: int, local: LocalState) -> None:
        self.name, self.local = name, local
        self.row = Row(name, epoch)
        self.inflows = Inflows()
        self.peers: dict[str, Peer] = {}
        self.usable: dict[str, float] = {}
        """The travel to each peer that may run our requests."""
        self._unusual: dict[str, float] = {}
        """The surcharges of those peers, where they differ from `local.penalty_ms`."""
        self._unaware: set[str] = set()
        """Those of them that have a surcharge, and run a version that knows nothing of surcharges."""

    def set_peer(self, name: str, peer: Peer | None) -> None:
        """Add or update a peer, or remove it with None."""
        known = self.peers.get(name)
        if peer is None:
            self.peers.pop(name, None)
            self.inflows.forget(name)
        else:
            self.peers[name] = peer
            if known is None or known.report is not peer.report:
                self.inflows.learn(name, peer.report.flow_to(self.name), new_epoch=True)
        self._unusual.pop(name, None)
        self._unaware.discard(name)
        if peer and peer.may_send and peer.report.accepting and peer.round_trip_ms is not None:
            self.usable[name] = peer.round_trip_ms + peer.surcharge_ms
            if peer.surcharge_ms != self.local.penalty_ms:
                self._unusual[name] = peer.surcharge_ms
            if peer.surcharge_ms and peer.report.penalty_ms is None:
                self._unaware.add(name)
        else:
            self.usable.pop(name, None)

    @property
    def plans_alone(self) -> bool:
        """Whether this site sets its row by itself and takes no amendments.

        A selfish site does. So does one with a surcharge that some server cannot know of, since exchanges with that
        server would move its load as if the surcharge did not exist.
        """
        return self.local.selfish or bool(self._unaware) or len(self._unusual) > MAX_REPORTED_SURCHARGES

    def reported_surcharges(self) -> dict[str, float]:
        return {} if self.plans_alone else dict(self._unusual)

    def may_use(self, site: str) -> bool:
        """Return whether our requests may run at `site`, which may be this one."""
        return self.local.working if site == self.name else site in self.usable

    def servers(self) -> dict[str, float]:
        """Return the travel to each site that may run our requests. If none may, they stay local."""
        return {self.name: 0.0, **self.usable} if self.local.working or not self.usable else dict(self.usable)

    @property
    def max_share(self) -> float:
        """The greatest share of our row that one site may get: 1 / replicas, or more if there are too few sites."""
        return 1 / max(1, min(self.local.replicas, len(self.usable) + self.local.working))

    def own_flow(self, server: str) -> OriginFlow:
        """Return our flow to `server`."""
        local, row = self.local, self.row
        max_share = 0.0 if self.plans_alone else self.max_share
        return OriginFlow(row.epoch, row.version, local.demand, local.noise, row.shares.get(server, 0.0), max_share)

    def flows(self) -> dict[str, OriginFlow]:
        """Return every flow into this server, our own included, by origin."""
        return {self.name: self.own_flow(self.name), **self.inflows.flows()}

    def load(self) -> float:
        """Return the load that is planned to run here."""
        return min(MAX_LOAD, self.local.pinned + sum(flow.demand * flow.share for flow in self.flows().values()))

    def round_trip_from(self, origin: str) -> float | None:
        """Return the travel from `origin`, or None if its requests may not run here.

        A round trip is the same from either end, so our own measurement stands in for the origin's.
        """
        if origin == self.name:
            return 0.0
        peer = self.peers.get(origin)
        if not peer or peer.round_trip_ms is None or not peer.may_serve or self.inflows.refused_by(origin):
            return None
        return min(MAX_TRAVEL_MS, peer.round_trip_ms + peer.report.surcharge_at(self.name))

    def side(self, other_origins: Iterable[str]) -> Side:
        """Return this server's input to the pair step with a partner that is used by `other_origins`."""
        flows = self.flows()
        known = ((origin, self.round_trip_from(origin)) for origin in (*flows, *other_origins))
        round_trips = {origin: round_trip for origin, round_trip in known if round_trip is not None}
        movable = {}
        fixed, room = self.local.pinned, self.local.foreign_cap
        for origin, flow in flows.items():
            load = flow.demand * flow.share
            if load and flow.most and origin in round_trips:
                movable[origin] = flow
            else:
                fixed += load
                if room is not None and origin != self.name:
                    room = max(0.0, room - load)
        return Side(self.local.model, min(MAX_LOAD, fixed), room, movable, round_trips)

    def reported_round_trips(self) -> dict[str, float]:
        """Return the round trips to gossip. All of them would make the report too large.

        Peers need those to the sites of our row, to choose their partners. The status page draws its map from those to
        the nearest peers and to the landmarks, which are the first peers by name and so much the same for every site.
        """
        known = {name: peer.round_trip_ms for name, peer in self.peers.items() if peer.round_trip_ms is not None}
        nearest = heapq.nsmallest(NEAREST_REPORTED, known, key=known.__getitem__)
        landmarks = heapq.nsmallest(LANDMARKS_REPORTED, known)
        return {name: known[name] for name in (*self.row.shares, *nearest, *landmarks) if name in known}
