"""A record's signature: ECDSA on P-256, which OpenSSL verifies in little over half the time of Ed25519.

It is the last bytes of the payload, because that is all of a record that the first release passes on untouched. It
covers everything but what others may change: the age, and whether a living site is suspected.
"""

import hmac
import math
from itertools import islice

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from gossip.members import Members
from gossip.messages import MAX_HEARSAY_INCARNATION, MAX_MEMBERS, Claim, Record
from gossip.prober import Prober

SIGNATURE_BYTES = 64
_HALF = SIGNATURE_BYTES // 2
_CURVE, _ALGORITHM = ec.SECP256R1(), ec.ECDSA(SHA256())
_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def _signed_part(record: Record) -> bytes:
    numbers = record.boot, record.incarnation, record.claim is Claim.LEFT, record.version, record.uptime_ms
    head = b"%b\n%b\n%d %d %d %d %d\n" % (record.name.encode(), record.address.encode(), *numbers)
    return head + record.payload[:-SIGNATURE_BYTES]


class PublicKey:
    def __init__(self, encoded: bytes) -> None:
        self.encoded = encoded
        self._key: ec.EllipticCurvePublicKey | None
        try:
            self._key = ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, encoded)
        except ValueError:
            self._key = None

    def has_signed(self, record: Record) -> bool:
        if self._key is None:
            return False
        signature = record.payload[-SIGNATURE_BYTES:]
        halves = int.from_bytes(signature[:_HALF]), int.from_bytes(signature[_HALF:])
        try:
            self._key.verify(encode_dss_signature(*halves), _signed_part(record), _ALGORITHM)
        except InvalidSignature:
            return False
        return True


class Signer:
    """The same secret gives the same key after a restart, and another key in another cluster."""

    def __init__(self, secret: bytes, cluster: str) -> None:
        scalar = int.from_bytes(hmac.digest(secret, cluster.encode(), "sha512")) % (_ORDER - 1) + 1
        self._key = ec.derive_private_key(scalar, _CURVE)
        self.public = PublicKey(self._key.public_key().public_bytes(Encoding.X962, PublicFormat.CompressedPoint))

    def sign(self, record: Record) -> Record:
        """Its payload must end in room for the signature."""
        halves = decode_dss_signature(self._key.sign(_signed_part(record), _ALGORITHM))
        signature = b"".join(half.to_bytes(_HALF) for half in halves)
        return record._replace(payload=record.payload[:-SIGNATURE_BYTES] + signature)


CHECK_ALL_UP_TO_SITES = 32
AUDITS_PER_TICK = 2
WARY_MS = 600_000  # after a forgery, every record is checked for this long
MAX_KEYS = 4 * MAX_MEMBERS  # they outlast their members, so that a purge does not open a name to forgers


class Verifier:
    def __init__(self, members: Members, prober: Prober) -> None:
        self._members, self._prober = members, prober
        self._keys: dict[str, PublicKey] = {}
        self._on_credit: dict[str, str] = {}
        """In order of waiting: whose record is unchecked, and who sent it."""
        self._doubted: dict[str, str] = {}
        """The same for records that failed. The site may have a new key, which its next ping or pong will show."""
        self._forgeries: dict[str, str] = {}
        self._wary_until_ms = -math.inf

    def take_forgeries(self) -> dict[str, str]:
        """The sites in whose names forged records have come since the last call, and who passed them on."""
        forgeries, self._forgeries = self._forgeries, {}
        return forgeries

    def learn(self, name: str, key: bytes | None, now_ms: float) -> Record | None:
        """Take a site's own word for its key. Returns a record that it did not sign, and should outbid."""
        known, sender = self._keys.pop(name, None), self._doubted.pop(name, None)
        if known and known.encoded == key:
            self._keys[name] = known
            if sender is not None:
                self._forgeries[name] = sender
            return None
        self._on_credit.pop(name, None)
        if key is None:
            return None
        self._keys[name] = PublicKey(key)
        if len(self._keys) > MAX_KEYS:
            del self._keys[next(iter(self._keys))]
        member = self._members.table.get(name)
        if member is None or self._keys[name].has_signed(member.record):
            return None
        if member.record.incarnation <= MAX_HEARSAY_INCARNATION:
            return member.aged(now_ms)  # it may be of a former life, or of a rival that the site must hear of
        self._members.forget(name)
        self._prober.follow(name)
        return None

    def admits(self, record: Record, sender: str, now_ms: float) -> bool:
        """Of a record that is news."""
        name, key = record.name, self._keys.get(record.name)
        if key is not None and sender != name:
            if self._may_wait(record, now_ms):
                self._on_credit[name] = sender
                return True
            if not key.has_signed(record):
                self._doubt(name, sender, now_ms)
                return False
        self._on_credit.pop(name, None)
        return True

    def audit(self, now_ms: float) -> None:
        """Those who have begun to get our requests come first."""
        names = [*sorted(self._on_credit.keys() & self._prober.watched), *islice(self._on_credit, AUDITS_PER_TICK)]
        for name in list(dict.fromkeys(names))[:AUDITS_PER_TICK]:
            sender, member, key = self._on_credit.pop(name), self._members.table.get(name), self._keys.get(name)
            if member and key and not key.has_signed(member.record):
                self._members.discredit(name)
                self._doubt(name, sender, now_ms)

    def _may_wait(self, record: Record, now_ms: float) -> bool:
        """Whatever decides membership, or where a site is dialled, is checked at once."""
        members = self._members
        if len(members.table) < CHECK_ALL_UP_TO_SITES or now_ms < self._wary_until_ms:
            return False
        member = members.table.get(record.name)
        if member is None or member.state != "alive" or record.name in self._prober.watched:
            return False
        return _standing(record) == _standing(member.record)

    def _doubt(self, name: str, sender: str, now_ms: float) -> None:
        self._doubted[name], self._wary_until_ms = sender, now_ms + WARY_MS
        self._prober.probe_soon(name)


def _standing(record: Record) -> tuple[object, ...]:
    return record.boot, record.incarnation, record.claim, record.address
