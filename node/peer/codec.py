"""The peer protocol's bytes: versioned msgpack, checked in full before anything acts on it."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, get_args

import msgpack
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

import coordinator.protocol.messages as mine
import gossip.messages as membership

VERSION = 1
PATH = "/v1/messages"
CONTENT_TYPE = "application/msgpack"
MAX_BODY_BYTES = 1 << 20
MAX_MESSAGES = 32

Message = membership.Message | mine.Message
_KINDS = frozenset(message.kind for message in get_args(Message))


class Refused(Exception):
    """A peer's message that is not acted on, and why."""


def _known_kinds(messages: object) -> object:
    """A later release may send kinds of message that this one has no use for."""
    if not isinstance(messages, tuple):
        return messages
    kinds = [message.get("kind") if isinstance(message, dict) else None for message in messages]
    return [item for item, kind in zip(messages, kinds, strict=True) if not isinstance(kind, str) or kind in _KINDS]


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
        BeforeValidator(_known_kinds),
    ]
    v: int = VERSION


class GossipPayload(NamedTuple):
    """The payload of a site's gossip record."""

    report: Annotated[mine.Report, mine.first(len(mine.Report._fields))]
    relay_address: membership.Address
    present: Annotated[int, Field(strict=True, ge=0, le=10**9)]
    latency_ms: mine.Figure | None
    measured: mine.Flag
    """Its service time is its own measurement, not a guess from others'."""
    ramping: mine.Flag
    draining: mine.Flag
    terms_version: mine.Count
    """Rises when its trust lists change, so that peers ask for its terms again."""
    blamed: mine.Flag = False
    """It has found that its backends fail requests which other sites serve."""
    against_batching: Annotated[bytes, Field(strict=True, max_length=64)] = b""
    """From `ShapeFit`."""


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


def encode_payload(payload: GossipPayload) -> bytes:
    return msgpack.packb(payload, use_single_float=True)


def decode_payload(payload: bytes) -> GossipPayload:
    try:
        return _payloads.validate_python(_unpack(payload))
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
