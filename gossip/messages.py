"""The messages of the membership protocol, and the *record* that each site gossips about itself.

`Digest` and `Delta` spread records (`anti_entropy.py`). `Ping`, `Pong`, `PingFor` and `Witness` detect failures
(`prober.py`).

This is the wire format: field names, `kind`s and the order of tuple fields must not change. The annotations are the
limits that a receiver enforces.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field

from gossip.names import check_name

MAX_MEMBERS = 1000
MAX_RECORDS_PER_MESSAGE = 64
MAX_PAYLOAD_BYTES = 192 * 1024  # enough for a load report that names every member, with the longest names
MAX_VERSION = 0xFFFF
MAX_INCARNATION = 2**44
# A site overrides a record in its name that it did not sign only up to this incarnation. No forgery can then use up its
# incarnations, which it needs to refute suspicions.
MAX_UNVERIFIED_INCARNATION = MAX_INCARNATION // 2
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
    """A site's entry in the membership table. Only the site writes it, but anyone may change `claim` to SUSPECT."""

    name: Name
    boot: Count
    """A random number, new with each start of the process."""
    incarnation: Annotated[int, Field(strict=True, ge=0, le=MAX_INCARNATION)]
    """As in SWIM, the site raises this to override a suspicion or any other record in its name."""
    claim: Claim
    version: Annotated[int, Field(strict=True, ge=0, le=MAX_VERSION)]
    """Counts the payloads of one incarnation."""
    address: Address
    uptime_ms: Count
    age_ms: Count
    """The time since it was written. Each holder adds the time that it held it, so no two clocks are compared."""
    payload: Annotated[bytes, Field(strict=True, max_length=MAX_PAYLOAD_BYTES)]
    """The site's load report, passed on untouched, so that an older version drops no field of a newer one."""

    @property
    def stamp(self) -> int:
        """(incarnation, claim, version) as one integer. Of two records of a site, the greater stamp wins."""
        return self.incarnation << 18 | self.claim << 16 | self.version


def claims_alive(stamp: int) -> bool:
    return stamp >> 16 & 3 == Claim.ALIVE


def incarnation_of(stamp: int) -> int:
    return stamp >> 18


def _known_fields(value: object) -> object:
    """Drop any fields that a later version has appended to a record."""
    return value[: len(Record._fields)] if isinstance(value, tuple) else value


WireRecord = Annotated[Record, BeforeValidator(_known_fields)]
Names = Annotated[tuple[Name, ...], Field(max_length=MAX_MEMBERS)]


@dataclass(frozen=True)
class Digest:
    """The stamps of the records that the sender holds. Without `names`, they are its living sites', in name order."""

    roster: Count
    """A hash of the names of the living sites, the sender included."""
    stamps: Annotated[tuple[Count, ...], Field(max_length=MAX_MEMBERS)]
    names: Names | None = None
    kind: Literal["digest"] = "digest"


@dataclass(frozen=True)
class Delta:
    """Records that the receiver may lack, and the names of the sites whose records the sender wants in return."""

    records: Annotated[tuple[WireRecord, ...], Field(max_length=MAX_RECORDS_PER_MESSAGE)]
    wanted: Names = ()
    kind: Literal["delta"] = "delta"


@dataclass(frozen=True)
class Ping:
    """A direct probe. The `Pong` repeats its `number`."""

    number: Count
    stamp: Count
    """Of the receiver's record as the sender holds it, so that a suspected site learns of the suspicion at once."""
    key: Key | None = None
    """The public key with which the sender signs its records, if it signs them."""
    kind: Literal["ping"] = "ping"


@dataclass(frozen=True)
class Pong:
    """The reply to a `Ping`. It carries the sender's record, if the ping's stamp was out of date."""

    number: Count
    terms: Count
    """Bit flags for what the sender's trust lists allow the receiver. The control plane defines them."""
    record: WireRecord | None = None
    key: Key | None = None
    kind: Literal["pong"] = "pong"


@dataclass(frozen=True)
class PingFor:
    """SWIM's ping-req: asks the receiver to probe a site that does not respond to the sender."""

    target: Name
    kind: Literal["ping_for"] = "ping_for"


@dataclass(frozen=True)
class Witness:
    """The reply to a `PingFor`: whether the target responded."""

    target: Name
    reached: Annotated[bool, Field(strict=True)]
    kind: Literal["witness"] = "witness"


Message = Digest | Delta | Ping | Pong | PingFor | Witness


class GossipSend(NamedTuple):
    """A message to send: to a member by name, to a seed by address, or to a name at a given address."""

    name: str | None
    message: Message
    address: str | None = None
