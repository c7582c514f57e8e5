"""A record's signature: ECDSA on P-256, which OpenSSL verifies in little over half the time of Ed25519.

It is the last bytes of the payload, because that is all of a record that the first release passes on untouched. It
covers everything but what others may change: the age, and whether a living site is suspected.
"""

import hmac

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from gossip.messages import Claim, Record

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
