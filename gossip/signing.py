"""Signs and verifies gossip records, so that no member can speak in another site's name.

A *record* is what a site gossips about itself, and it mostly arrives through third sites. Each site shows its public
key in its pings and pongs, where mutual TLS vouches for its name. From then on, a record that others pass on in that
name needs the site's signature. Only the site itself can change or withdraw the key.

The signature is ECDSA on P-256, which OpenSSL verifies in little over half the time of Ed25519. It fills the last bytes
of the payload, because that is the only part of a record that version 0.1 passes on untouched. It covers everything but
what other sites may change: the age, and whether a living site is suspected.

Verifying costs more than everything else that is done with a record. So a large cluster defers it for a mere new load
report of a site that gets none of our requests, and audits a few such records each tick. One failure suspends that.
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
from gossip.messages import MAX_MEMBERS, MAX_UNVERIFIED_INCARNATION, Claim, Record
from gossip.prober import Prober

SIGNATURE_BYTES = 64  # the scalars r and s
_SCALAR_BYTES = SIGNATURE_BYTES // 2
_CURVE, _ALGORITHM = ec.SECP256R1(), ec.ECDSA(SHA256())
_CURVE_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551

CHECK_ALL_UP_TO_SITES = 32  # a cluster up to this size never defers verification
AUDITS_PER_TICK = 2
STRICT_MS = 600_000  # after a bad signature, every record is verified at once for this long
MAX_KEYS = 4 * MAX_MEMBERS  # keys outlast their members, so that purging a dead site does not open its name to forgers


def _signed_part(record: Record) -> bytes:
    numbers = record.boot, record.incarnation, record.claim is Claim.LEFT, record.version, record.uptime_ms
    head = b"%b\n%b\n%d %d %d %d %d\n" % (record.name.encode(), record.address.encode(), *numbers)
    return head + record.payload[:-SIGNATURE_BYTES]


class PublicKey:
    """A site's key, from its encoded curve point. Bytes that are no valid point give a key that verifies nothing."""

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
        halves = int.from_bytes(signature[:_SCALAR_BYTES]), int.from_bytes(signature[_SCALAR_BYTES:])
        try:
            self._key.verify(encode_dss_signature(*halves), _signed_part(record), _ALGORITHM)
        except InvalidSignature:
            return False
        return True


class Signer:
    """Signs our records. The key is derived from `secret` and `cluster`, so it survives a restart."""

    def __init__(self, secret: bytes, cluster: str) -> None:
        scalar = int.from_bytes(hmac.digest(secret, cluster.encode(), "sha512")) % (_CURVE_ORDER - 1) + 1
        self._key = ec.derive_private_key(scalar, _CURVE)
        self.public = PublicKey(self._key.public_key().public_bytes(Encoding.X962, PublicFormat.CompressedPoint))

    def sign(self, record: Record) -> Record:
        """Return the signed record. The last `SIGNATURE_BYTES` of its payload are overwritten."""
        halves = decode_dss_signature(self._key.sign(_signed_part(record), _ALGORITHM))
        signature = b"".join(half.to_bytes(_SCALAR_BYTES) for half in halves)
        return record._replace(payload=record.payload[:-SIGNATURE_BYTES] + signature)


class Verifier:
    """Keeps the other sites' keys, and decides which of their records to accept."""

    def __init__(self, members: Members, prober: Prober) -> None:
        self._members, self._prober = members, prober
        self._keys: dict[str, PublicKey] = {}
        self._unverified: dict[str, str] = {}
        """For each site whose record was accepted unverified, who sent that record. Oldest first."""
        self._failed: dict[str, str] = {}
        """The same for bad signatures. Each is a forgery unless the site's next ping or pong shows a new key."""
        self._forgeries: dict[str, str] = {}
        self._strict_until_ms = -math.inf

    def take_forgeries(self) -> dict[str, str]:
        """Return the sites whose records were forged since the last call, each with the site that passed it on."""
        forgeries, self._forgeries = self._forgeries, {}
        return forgeries

    def learn(self, name: str, key: bytes | None, now_ms: float) -> Record | None:
        """Record the key that a site showed in a ping or pong, or that it showed none.

        If the key is new and did not sign the record that we hold, that record is returned. The caller sends it to the
        site, which overrides it with a greater incarnation.
        """
        known, sender = self._keys.pop(name, None), self._failed.pop(name, None)
        if known and known.encoded == key:
            self._keys[name] = known
            if sender is not None:
                self._forgeries[name] = sender
            return None
        self._unverified.pop(name, None)
        if key is None:
            return None
        self._keys[name] = PublicKey(key)
        if len(self._keys) > MAX_KEYS:
            del self._keys[next(iter(self._keys))]
        member = self._members.table.get(name)
        if member is None or self._keys[name].has_signed(member.record):
            return None
        if member.record.incarnation <= MAX_UNVERIFIED_INCARNATION:
            return member.aged(now_ms)  # it may be from before a restart, or from another process with that name
        self._members.forget(name)  # the site would not override so high an incarnation
        self._prober.sync_link(name)
        return None

    def accepts(self, record: Record, sender: str, now_ms: float) -> bool:
        """Return whether to accept a record that is newer than ours. One sent by its own site needs no check."""
        name, key = record.name, self._keys.get(record.name)
        if key is not None and sender != name:
            if self._may_defer(record, now_ms):
                self._unverified[name] = sender
                return True
            if not key.has_signed(record):
                self._note_failure(name, sender, now_ms)
                return False
        self._unverified.pop(name, None)
        return True

    def audit(self, now_ms: float) -> None:
        """Verify a few of the deferred records, first those of sites that have begun to get our requests."""
        names = [*sorted(self._unverified.keys() & self._prober.watched), *islice(self._unverified, AUDITS_PER_TICK)]
        for name in list(dict.fromkeys(names))[:AUDITS_PER_TICK]:
            sender, member, key = self._unverified.pop(name), self._members.table.get(name), self._keys.get(name)
            if member and key and not key.has_signed(member.record):
                self._members.reset_version(name)
                self._note_failure(name, sender, now_ms)

    def _may_defer(self, record: Record, now_ms: float) -> bool:
        """Return whether verifying can wait. It cannot if the record changes a site's state or address."""
        members = self._members
        if len(members.table) < CHECK_ALL_UP_TO_SITES or now_ms < self._strict_until_ms:
            return False
        member = members.table.get(record.name)
        if member is None or member.state != "alive" or record.name in self._prober.watched:
            return False
        return _membership_fields(record) == _membership_fields(member.record)

    def _note_failure(self, name: str, sender: str, now_ms: float) -> None:
        self._failed[name], self._strict_until_ms = sender, now_ms + STRICT_MS
        self._prober.probe_soon(name)


def _membership_fields(record: Record) -> tuple[object, ...]:
    return record.boot, record.incarnation, record.claim, record.address
