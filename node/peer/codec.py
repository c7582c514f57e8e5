"""The wire format of the peer protocol: versioned msgpack, validated in full before anything acts on it.

One body is an `Envelope` of messages. Those are gossip's (`gossip/messages.py`), those of MinE, the load-balancing
algorithm (`coordinator/protocol/messages.py`), and the three about named services that are defined here. Gossip spreads
one record for each site, whose payload it treats as opaque bytes; that is a `GossipPayload`.

Dataclasses travel as maps and named tuples as arrays, so the former's field names and the latter's order must not
change. A receiver ignores unknown keys, appended items and unknown kinds of message, which lets sites upgrade one at a
time. Version 0.1 has no named services, and ignores all that concerns them.
"""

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
MAX_MESSAGES = 32  # in one envelope

# The permission bits that a site grants a peer for one service. On the wire, permissions are called "terms".
SERVES = 1  # the site runs the peer's requests
SENDS = 2  # the site may relay its requests to the peer

# A signed payload ends with this placeholder, which gossip overwrites with the signature. No field has its type, so a
# receiver can tell it apart however many fields come before it.
_ROOM_FOR_SIGNATURE = msgpack.ExtType(1, bytes(SIGNATURE_BYTES))


class Refused(Exception):
    """A peer's message is not acted on. The text says why."""


def _only_kinds_of(union: object) -> BeforeValidator:
    """A validator that drops messages of kinds that are not in `union`, which a later version may send."""
    known = frozenset(message.kind for message in get_args(union))

    def keep(message: object) -> bool:
        kind = message.get("kind") if isinstance(message, dict) else None
        return not isinstance(kind, str) or kind in known  # a malformed message stays, to fail validation

    return BeforeValidator(lambda value: tuple(filter(keep, value)) if isinstance(value, tuple) else value)


@dataclass(frozen=True)
class ForService:
    """MinE messages about a named service. If they were not wrapped, version 0.1 would apply them to its only one."""

    service: ServiceName
    messages: Annotated[
        tuple[Annotated[mine.Message, Field(discriminator="kind")], ...],
        Field(max_length=MAX_MESSAGES),
        _only_kinds_of(mine.Message),
    ]
    kind: Literal["service"] = "service"


@dataclass(frozen=True)
class ServiceListRequest:
    """Asks a peer for its `ServiceList`."""

    kind: Literal["ask_catalogue"] = "ask_catalogue"


@dataclass(frozen=True)
class ServiceList:
    """The sender's named services. With this list, a service that is idle needs no room in the gossip record."""

    terms_version: mine.Count
    """The sender's `GossipPayload.permissions_version`."""
    terms: Annotated[dict[ServiceName, mine.Count], Field(max_length=MAX_SERVICES)]
    """For each service, the permission bits that the sender grants the receiver."""
    kind: Literal["catalogue"] = "catalogue"


Message = membership.Message | mine.Message | ForService | ServiceListRequest | ServiceList


@dataclass(frozen=True)
class Envelope:
    """The body of one POST between sites, or of its response."""

    cluster: membership.Name
    sender: membership.Name
    boot: membership.Count
    """A random number that is new with each start of the sender."""
    to: membership.Name | None
    """None for a seed (an address in `join`), whose name is not known yet."""
    messages: Annotated[
        tuple[Annotated[Message, Field(discriminator="kind")], ...],
        Field(max_length=MAX_MESSAGES),
        _only_kinds_of(Message),
    ]
    v: int = VERSION


_InFlight = Annotated[int, Field(strict=True, ge=0, le=10**9)]
_Report = Annotated[mine.Report, mine.known_fields(len(mine.Report._fields))]
_Evidence = Annotated[bytes, Field(strict=True, max_length=64)]


class ServiceState(NamedTuple):
    """What gossip spreads about one service at one site."""

    report: _Report
    """The site's demand, plan and cost model."""
    in_flight: _InFlight
    """Requests at the site's backends or in its queue."""
    latency_ms: mine.Figure | None
    """The recent mean for the site's own users."""
    measured: mine.Flag
    """The service time is the site's own measurement, and not a guess from those of its peers."""
    ramping: mine.Flag
    """Some of the backends are down, or in slow start."""
    draining: mine.Flag
    ejected: mine.Flag
    """The site has ejected itself, because its backends fail requests that other sites serve."""
    against_batching: _Evidence = b""
    """Version 0.2 pools its evidence on batching through this field. Later versions leave it empty."""


_State = Annotated[ServiceState, mine.known_fields(len(ServiceState._fields))]


class GossipPayload(NamedTuple):
    """The payload of a site's gossip record.

    The default service's `ServiceState` is spread over its fields, in the order in which versions have added them.
    """

    report: _Report
    relay_address: membership.Address
    in_flight: _InFlight
    latency_ms: mine.Figure | None
    measured: mine.Flag
    ramping: mine.Flag
    draining: mine.Flag
    permissions_version: mine.Count
    """Rises when the site's trust lists or services change, so that peers ask for their permissions again."""
    ejected: mine.Flag = False
    against_batching: _Evidence = b""
    services: Annotated[dict[ServiceName, _State], Field(max_length=MAX_SERVICES)] | None = None
    """The named services that are not idle. None if the site has no named service at all."""

    @property
    def default(self) -> ServiceState:
        flags = self.measured, self.ramping, self.draining, self.ejected
        return ServiceState(self.report, self.in_flight, self.latency_ms, *flags, self.against_batching)


_envelopes = TypeAdapter(Envelope)
_payloads: TypeAdapter[GossipPayload] = TypeAdapter(
    Annotated[GossipPayload, mine.known_fields(len(GossipPayload._fields))]
)


def encode(envelope: Envelope) -> bytes:
    return msgpack.packb(envelope, default=vars)


def decode(body: bytes) -> Envelope:
    """Parse and validate a body. Raises Refused."""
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
    """Pack a payload within gossip's size limit. Services that do not fit are dropped, last first, and look idle."""
    end = (_ROOM_FOR_SIGNATURE,) if to_be_signed else ()
    while len(data := msgpack.packb(payload + end, use_single_float=True)) > MAX_PAYLOAD_BYTES and payload.services:
        payload = payload._replace(services=dict(list(payload.services.items())[:-1]))
    return data


def decode_payload(payload: bytes) -> GossipPayload:
    """Parse and validate a record's payload, without its signature, which gossip checks. Raises Refused."""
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
    location = ".".join(map(str, fault["loc"]))
    return Refused(f"invalid {what} at {location!r:.120}: {fault['msg']!r:.120}")
