"""What sites tell each other about named services. The first release drops these kinds of message unread."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, get_args

from pydantic import BeforeValidator, Field

import coordinator.protocol.messages as mine
from node.config.services import MAX_SERVICES, ServiceName

MAX_MESSAGES = 32
SERVES, SENDS = 1, 2  # the bits of the terms that a site grants a peer


def only_kinds_of(union: object) -> BeforeValidator:
    """A later release may send kinds of message that this one has no use for."""
    known = frozenset(message.kind for message in get_args(union))

    def is_of_use(message: object) -> bool:
        kind = message.get("kind") if isinstance(message, dict) else None
        return not isinstance(kind, str) or kind in known

    return BeforeValidator(lambda value: tuple(filter(is_of_use, value)) if isinstance(value, tuple) else value)


InFlight = Annotated[int, Field(strict=True, ge=0, le=10**9)]
WireReport = Annotated[mine.Report, mine.first(len(mine.Report._fields))]
Evidence = Annotated[bytes, Field(strict=True, max_length=64)]


class ServiceState(NamedTuple):
    """What gossip spreads of one service at one site. The fields mean what those of `GossipPayload` do."""

    report: WireReport
    in_flight: InFlight
    latency_ms: mine.Figure | None
    measured: mine.Flag
    ramping: mine.Flag
    draining: mine.Flag
    ejected: mine.Flag
    against_batching: Evidence


@dataclass(frozen=True)
class ForService:
    """Part of a named service's pair exchange. Unwrapped, the first release would apply it to its only service."""

    service: ServiceName
    messages: Annotated[
        tuple[Annotated[mine.Message, Field(discriminator="kind")], ...],
        Field(max_length=MAX_MESSAGES),
        only_kinds_of(mine.Message),
    ]
    kind: Literal["service"] = "service"


@dataclass(frozen=True)
class AskCatalogue:
    kind: Literal["ask_catalogue"] = "ask_catalogue"


@dataclass(frozen=True)
class Catalogue:
    """The terms that the sender grants the receiver for each of its services. So an idle one needs no gossip."""

    terms_version: mine.Count
    terms: Annotated[dict[ServiceName, mine.Count], Field(max_length=MAX_SERVICES)]
    kind: Literal["catalogue"] = "catalogue"


Message = ForService | AskCatalogue | Catalogue
