"""What sites tell each other about load. The annotations are the limits that a receiver enforces.

Times are in ms and loads in work per ms. Tuples travel as arrays, to which a later release may append.
"""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from coordinator.model.server import Model

MAX_SITES = 1000
MAX_FIGURE = 1e30
MAX_LOAD = 1e9
ROW_TOLERANCE = 1e-4  # reports travel as 32-bit floats

Name = Annotated[str, Field(strict=True, min_length=1, max_length=64)]
Count = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
Flag = Annotated[bool, Field(strict=True)]
Figure = Annotated[float, Field(strict=True, ge=0, le=2 * MAX_FIGURE)]
Load = Annotated[float, Field(strict=True, ge=0, le=MAX_LOAD)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
RoundTrips = Annotated[dict[Name, Annotated[float, Field(strict=True, ge=0, le=60_000)]], Field(max_length=MAX_SITES)]
_Item = TypeVar("_Item")
Several = Annotated[tuple[_Item, ...], Field(max_length=MAX_SITES)]


def first(fields: int) -> BeforeValidator:
    """Drops what a later release has appended to an array."""
    return BeforeValidator(lambda value: value[:fields] if isinstance(value, tuple) else value)


def _sums_to_one(shares: dict[str, float]) -> dict[str, float]:
    if abs(sum(shares.values()) - 1) > ROW_TOLERANCE:
        raise ValueError("a row must sum to 1")
    return shares


WireModel = Annotated[Model, first(len(Model._fields))]


class OriginFlow(NamedTuple):
    """What one version of an origin's row puts on one server."""

    epoch: Count
    """New with each start of the origin. Versions compare only within an epoch."""
    version: Count
    demand: Load
    noise: Share
    """The relative standard error of `demand`."""
    share: Share
    most: Share
    """The greatest share that a server may get: 1/R, or 0 if the origin takes no amendments."""


WireFlow = Annotated[OriginFlow, first(len(OriginFlow._fields))]


class Report(NamedTuple):
    """What gossip spreads of a site: its row as an origin, and its state as a server."""

    epoch: Count
    version: Count
    demand: Load
    noise: Share
    most: Share
    shares: Annotated[dict[Name, Share], Field(max_length=MAX_SITES), AfterValidator(_sums_to_one)]
    round_trips: RoundTrips
    model: WireModel
    accepting: Flag
    pinned: Load
    foreign_cap: Load | None
    load: Load
    price: Figure
    slope: Figure
    cost_term: Figure
    gap_term: Figure

    def flow_to(self, server: str) -> OriginFlow:
        return OriginFlow(self.epoch, self.version, self.demand, self.noise, self.shares.get(server, 0.0), self.most)


@dataclass(frozen=True)
class Side:
    """A server's half of a pair step."""

    model: WireModel
    fixed: Load
    """Load that no exchange can move."""
    foreign_room: Load | None
    """The most that it takes of other sites' movable load."""
    stakes: Annotated[dict[Name, WireFlow], Field(max_length=MAX_SITES)]
    round_trips: RoundTrips
    """To the origins of both servers. An origin that is left out may not use this server."""


@dataclass(frozen=True)
class Inquiry:
    origins: Several[Name]
    kind: Literal["inquiry"] = "inquiry"


@dataclass(frozen=True)
class Offer:
    side: Side
    stake: WireFlow
    """The sender's own, at the receiver: fresher than gossip."""
    kind: Literal["offer"] = "offer"


@dataclass(frozen=True)
class Proposal:
    id: Count
    side: Side
    stake: WireFlow
    kind: Literal["proposal"] = "proposal"


@dataclass(frozen=True)
class Busy:
    id: Count
    kind: Literal["busy"] = "busy"


@dataclass(frozen=True)
class Amendment:
    """To `origin`: move this share of your requests from `source` to `target`."""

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
    """The result of a proposal. Without amendments, there was nothing to gain."""

    id: Count
    amendments: Several[Amendment]
    moved: Load
    gain: Share
    kind: Literal["agreement"] = "agreement"


@dataclass(frozen=True)
class Receipt:
    """From an origin to each server of an amendment, whether or not it was applied."""

    id: Count
    stake: WireFlow
    refused: Flag
    """The origin will not use the receiver at present."""
    kind: Literal["receipt"] = "receipt"


Message = Inquiry | Offer | Proposal | Busy | Agreement | Amendment | Receipt


class Send(NamedTuple):
    name: str
    message: Message
