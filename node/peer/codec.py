"""The peer protocol's bytes: versioned msgpack, checked in full before anything acts on it."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, get_args

import msgpack
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

import coordinator.protocol.messages as mine
import gossip.messages as membership
from gossip.messages import MAX_PAYLOAD_BYTES
from gossip.signing import SIGNATURE_BYTES
from node.config.services import MAX_SERVICES, ServiceName

VERSION = 1
PATH = "/v1/messages"
CONTENT_TYPE = "application/msgpack"
MAX_BODY_BYTES = 1 << 20
# It is the last item, however many fields come before it, and no field has its type.
_ROOM_FOR_SIGNATURE = msgpack.ExtType(1, bytes(SIGNATURE_BYTES))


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


Message = membership.Message | mine.Message | ForService | AskCatalogue | Catalogue


class Refused(Exception):
    """A peer's message that is not acted on, and why."""


@dataclass(frozen=True)
class Envelope:
    cluster: membership.Name
    sender: membership.Name
    boot: membership.Count
    to: membership.Name | None
    """None for a seed, whose name is not known yet."""
    messages: Annotated[
        tuple[Annotated[Message, Field(discriminator="kind")], ...],
        Field(max_length=MAX_MESSAGES),
        only_kinds_of(Message),
    ]
    v: int = VERSION


_WireState = Annotated[ServiceState, mine.first(len(ServiceState._fields))]


class GossipPayload(NamedTuple):
    """The payload of a site's gossip record. All but `services` is about the default service, or the whole site."""

    report: WireReport
    relay_address: membership.Address
    in_flight: InFlight
    latency_ms: mine.Figure | None
    measured: mine.Flag
    """Its service time is its own measurement, not a guess from others'."""
    ramping: mine.Flag
    draining: mine.Flag
    terms_version: mine.Count
    """Rises when its trust lists or its services change, so that peers ask for its terms again."""
    ejected: mine.Flag = False
    """It has found that its backends fail requests which other sites serve."""
    against_batching: Evidence = b""
    """From `ShapeFit`."""
    services: Annotated[dict[ServiceName, _WireState], Field(max_length=MAX_SERVICES)] | None = None
    """The named services that are awake. None if the site has no named service at all."""

    @property
    def default(self) -> ServiceState:
        flags = self.measured, self.ramping, self.draining, self.ejected
        return ServiceState(self.report, self.in_flight, self.latency_ms, *flags, self.against_batching)


_envelopes = TypeAdapter(Envelope)
_payloads: TypeAdapter[GossipPayload] = TypeAdapter(Annotated[GossipPayload, mine.first(len(GossipPayload._fields))])


def encode(envelope: Envelope) -> bytes:
    return msgpack.packb(envelope, default=vars)


def decode(body: bytes) -> Envelope:
    if len(body) > MAX_BODY_BYTES:
        raise Refused(f"the message is over the limit of {MAX_BODY_BYTES} bytes")
    fields = _unpack(body)
    version = fields.get("v") if isinstance(fields, dict) else None
    if type(version) is not int or version != VERSION:
        raise Refused(f"protocol version {version!r:.20} is not spoken here, only version {VERSION}")
    try:
        return _envelopes.validate_python(fields)
    except ValidationError as error:
        raise _refusal("message", error) from None


def encode_payload(payload: GossipPayload, to_be_signed: bool = False) -> bytes:
    """Services that do not fit are left out, the last first, and look asleep to peers."""
    end = (_ROOM_FOR_SIGNATURE,) if to_be_signed else ()
    while len(data := msgpack.packb(payload + end, use_single_float=True)) > MAX_PAYLOAD_BYTES and payload.services:
        payload = payload._replace(services=dict(list(payload.services.items())[:-1]))
    return data


def decode_payload(payload: bytes) -> GossipPayload:
    fields = _unpack(payload)
    if isinstance(fields, tuple) and fields and isinstance(fields[-1], msgpack.ExtType):
        fields = fields[:-1]
    try:
        return _payloads.validate_python(fields)
    except ValidationError as error:
        raise _refusal("report", error) from None


def _unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, use_list=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise Refused(f"not msgpack ({type(error).__name__})") from None


def _refusal(what: str, error: ValidationError) -> Refused:
    fault = error.errors(include_input=False, include_url=False)[0]
    place = ".".join(map(str, fault["loc"]))
    return Refused(f"invalid {what} at {place!r:.120}: {fault['msg']!r:.120}")
