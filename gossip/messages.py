"""What sites tell each other about membership. The annotations are the limits that a receiver enforces."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field

from gossip.names import check_name

MAX_MEMBERS = 1000
MAX_RECORDS_PER_MESSAGE = 64
MAX_PAYLOAD_BYTES = 192 * 1024  # a row over every member, with the longest names
MAX_VERSION = 0xFFFF
MAX_INCARNATION = 2**44
MAX_HEARSAY_INCARNATION = MAX_INCARNATION // 2  # a site outbids no more unproven, and so can always refute a suspicion
MAX_AGE_MS = 2**40  # a greater age is cut to this, or adding to it could make our own messages invalid


def _has_a_port(address: str) -> str:
    if not 0 < int(address.rpartition(":")[2]) < 65536:
        raise ValueError("a port is from 1 to 65535")
    return address


Name = Annotated[str, Field(strict=True), AfterValidator(check_name)]
Count = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
Key = Annotated[bytes, Field(strict=True, max_length=128)]
_HOST = r"(\[[0-9A-Fa-f:.]{2,45}\]|[A-Za-z0-9_.-]{1,253})"
Address = Annotated[str, Field(strict=True, pattern=rf"^{_HOST}:[0-9]{{1,5}}$"), AfterValidator(_has_a_port)]


class Claim(IntEnum):
    """What a record says of its site. Death is never claimed: each site concludes it for itself."""

    ALIVE = 0
    SUSPECT = 1
    LEFT = 2


class Record(NamedTuple):
    """A site's entry. Only the site writes it, except that anyone may change `claim` to SUSPECT."""

    name: Name
    boot: Count
    """Random, and new with each start."""
    incarnation: Annotated[int, Field(strict=True, ge=0, le=MAX_INCARNATION)]
    claim: Claim
    version: Annotated[int, Field(strict=True, ge=0, le=MAX_VERSION)]
    address: Address
    uptime_ms: Count
    age_ms: Count
    """Time since it was written, summed over those who held it, so that no two clocks are ever compared."""
    payload: Annotated[bytes, Field(strict=True, max_length=MAX_PAYLOAD_BYTES)]
    """The site's load report, passed on untouched, so that an older site drops nothing of a newer one's."""

    @property
    def stamp(self) -> int:
        """Of two records of a site, the one with the greater stamp wins."""
        return self.incarnation << 18 | self.claim << 16 | self.version


def claims_life(stamp: int) -> bool:
    return stamp >> 16 & 3 == Claim.ALIVE


def incarnation_of(stamp: int) -> int:
    return stamp >> 18


def _known_fields(value: object) -> object:
    return value[: len(Record._fields)] if isinstance(value, tuple) else value


WireRecord = Annotated[Record, BeforeValidator(_known_fields)]
Names = Annotated[tuple[Name, ...], Field(max_length=MAX_MEMBERS)]


@dataclass(frozen=True)
class Digest:
    """The stamps that the sender holds. Without `names`, they are those of its living members in name order."""

    roster: Count
    stamps: Annotated[tuple[Count, ...], Field(max_length=MAX_MEMBERS)]
    names: Names | None = None
    kind: Literal["digest"] = "digest"


@dataclass(frozen=True)
class Delta:
    records: Annotated[tuple[WireRecord, ...], Field(max_length=MAX_RECORDS_PER_MESSAGE)]
    wanted: Names = ()
    kind: Literal["delta"] = "delta"


@dataclass(frozen=True)
class Ping:
    number: Count
    stamp: Count
    """What the sender holds of the receiver, which so learns at first hand that it is suspected."""
    key: Key | None = None
    """With which the sender signs its records, if it does."""
    kind: Literal["ping"] = "ping"


@dataclass(frozen=True)
class Pong:
    number: Count
    terms: Count
    """What the sender grants this receiver. The layer above gives the bits their meaning."""
    record: WireRecord | None = None
    key: Key | None = None
    kind: Literal["pong"] = "pong"


@dataclass(frozen=True)
class PingFor:
    """Asks the receiver to probe a site that does not answer the sender."""

    target: Name
    kind: Literal["ping_for"] = "ping_for"


@dataclass(frozen=True)
class Witness:
    target: Name
    reached: Annotated[bool, Field(strict=True)]
    kind: Literal["witness"] = "witness"


Message = Digest | Delta | Ping | Pong | PingFor | Witness


class GossipSend(NamedTuple):
    """To a member by name, to a seed by address, or to a name at an address that is not on record."""

    name: str | None
    message: Message
    address: str | None = None
