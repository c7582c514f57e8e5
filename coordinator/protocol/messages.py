"""The messages of the MinE protocol, and the load report that each site gossips.

Every site has two roles. As an *origin* it takes its own users' requests and divides them by its *row*, the share that
it sends to each site. As a *server* it runs requests from any origin. A *flow* is the load that one origin sends to one
server. `exchange.py` shows the order of the messages.

This is the wire format: field names, `kind`s and the order of tuple fields must not change, which is why flows travel
under the names `stake` and `stakes`. Tuples travel as arrays, to which a later version may append. The annotations are
the limits that a receiver enforces. Times are in ms, and loads in units of work per ms.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from coordinator.model.server import Model

MAX_SITES = 1000
MAX_FIGURE = 1e30  # a sender clamps prices and costs to this, so that they fit a 32-bit float
MAX_LOAD = 1e9
MAX_TRAVEL_MS = 60_000.0
ROW_TOLERANCE = 1e-4  # how far from 1 a row may sum, since reports travel as 32-bit floats

Name = Annotated[str, Field(strict=True, min_length=1, max_length=64)]
Count = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
Flag = Annotated[bool, Field(strict=True)]
Figure = Annotated[float, Field(strict=True, ge=0, le=2 * MAX_FIGURE)]
Load = Annotated[float, Field(strict=True, ge=0, le=MAX_LOAD)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
RoundTrips = Annotated[
    dict[Name, Annotated[float, Field(strict=True, ge=0, le=MAX_TRAVEL_MS)]], Field(max_length=MAX_SITES)
]
_Item = TypeVar("_Item")
Several = Annotated[tuple[_Item, ...], Field(max_length=MAX_SITES)]


def known_fields(fields: int) -> BeforeValidator:
    """Return a validator that keeps the first `fields` items of an array, and drops what a later version appended."""
    return BeforeValidator(lambda value: value[:fields] if isinstance(value, tuple) else value)


def _sums_to_one(shares: dict[str, float]) -> dict[str, float]:
    if abs(sum(shares.values()) - 1) > ROW_TOLERANCE:
        raise ValueError("a row must sum to 1")
    return shares


WireModel = Annotated[Model, known_fields(len(Model._fields))]


class OriginFlow(NamedTuple):
    """One origin's flow to one server, `demand` × `share`, according to one version of the origin's row."""

    epoch: Count
    """Random, and new with each start of the origin. Versions compare only within an epoch."""
    version: Count
    demand: Load
    """All the load that the origin's row divides."""
    noise: Share
    """The relative standard error of `demand`."""
    share: Share
    most: Share
    """The greatest share for one server: 1 / replicas, or 0 if the origin is selfish and takes no amendments."""


WireFlow = Annotated[OriginFlow, known_fields(len(OriginFlow._fields))]


class Report(NamedTuple):
    """What a site gossips: its row as an origin, and its state as a server. See `OriginFlow` for the first fields."""

    epoch: Count
    version: Count
    demand: Load
    noise: Share
    most: Share
    shares: Annotated[dict[Name, Share], Field(max_length=MAX_SITES), AfterValidator(_sums_to_one)]
    """The row."""
    round_trips: RoundTrips
    """To the sites of the row, and to a few others."""
    model: WireModel
    accepting: Flag
    """Whether other sites' requests may run here."""
    pinned: Load
    """Load that must run here whatever the rows say."""
    foreign_cap: Load | None
    """The most load that it takes from other sites."""
    load: Load
    price: Figure
    """The marginal cost at that load: the delay that one more request adds to all requests."""
    slope: Figure
    """The derivative of the price by the load."""
    cost_term: Figure
    """The site's part of the cluster's total cost: time at this server, plus this origin's travel."""
    gap_term: Figure
    """The site's part of the optimality gap; see `model/gap.py`."""
    penalty_ms: Figure | None = None
    """This origin's surcharge for a server that `surcharges` does not name. None from 0.1 and 0.2, which ignore
    both."""
    surcharges: Annotated[Mapping[Name, Figure], Field(max_length=MAX_SITES)] = {}
    """What a relay from this origin to each of these servers costs beyond the round trip."""
    plans_alone: Flag = False
    """The site is cooperative, although `most` is 0: see `ClusterView.plans_alone`."""

    def surcharge_at(self, server: str) -> float:
        return self.surcharges.get(server, self.penalty_ms or 0.0)

    def flow_to(self, server: str) -> OriginFlow:
        return OriginFlow(self.epoch, self.version, self.demand, self.noise, self.shares.get(server, 0.0), self.most)


@dataclass(frozen=True)
class Side:
    """One server's input to the pair step, which divides the load of two servers between them."""

    model: WireModel
    fixed: Load
    """Load that no exchange can move."""
    foreign_room: Load | None
    """The most movable load that it takes from other sites, or None if it has no cap."""
    stakes: Annotated[dict[Name, WireFlow], Field(max_length=MAX_SITES)]
    """The movable flows into this server, by origin."""
    round_trips: RoundTrips
    """To the origins of both servers. An origin that is left out may not use this server."""


@dataclass(frozen=True)
class Inquiry:
    """Asks a possible partner for an `Offer`. `origins` are those that use the sender, whose round trips it needs."""

    origins: Several[Name]
    kind: Literal["inquiry"] = "inquiry"


@dataclass(frozen=True)
class Offer:
    """The reply to an `Inquiry`. It commits the sender to nothing."""

    side: Side
    stake: WireFlow
    """The sender's own flow to the receiver, which is fresher than gossip."""
    kind: Literal["offer"] = "offer"


@dataclass(frozen=True)
class Proposal:
    """Asks the receiver to run the pair step now. `side` and `stake` are the sender's, as in an `Offer`."""

    id: Count
    side: Side
    stake: WireFlow
    kind: Literal["proposal"] = "proposal"


@dataclass(frozen=True)
class Busy:
    """Declines a `Proposal`."""

    id: Count
    kind: Literal["busy"] = "busy"


@dataclass(frozen=True)
class Amendment:
    """Asks `origin` to move `share` of its demand from `source` to `target`. It was computed from row `version`."""

    id: Count
    origin: Name
    epoch: Count
    version: Count
    source: Name
    target: Name
    share: Share
    kind: Literal["amendment"] = "amendment"


@dataclass(frozen=True)
class Agreement:
    """The result of a `Proposal`. If it has no amendments, there was nothing to gain."""

    id: Count
    amendments: Several[Amendment]
    moved: Load
    gain: Share
    """The cost saved, as a share of the pair's cost."""
    kind: Literal["agreement"] = "agreement"


@dataclass(frozen=True)
class Receipt:
    """Tells each server of an `Amendment` the origin's flow to it now, whether or not the amendment was applied."""

    id: Count
    stake: WireFlow
    refused: Flag
    """The origin will not use the receiver at present."""
    kind: Literal["receipt"] = "receipt"


Message = Inquiry | Offer | Proposal | Busy | Agreement | Amendment | Receipt


class Send(NamedTuple):
    """A message to be sent to the named peer."""

    name: str
    message: Message
