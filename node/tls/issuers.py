"""What `ca` means: a member is whoever holds a certificate that a CA in the file signed itself.

OpenSSL asks for less. It takes any chain that ends in the file, so a root there would let in all of its intermediates.
"""

import base64
import functools
import math
import textwrap
from collections.abc import Sequence

from cryptography import x509

from node.tls.certificates import der_of, issuer_among

REMEMBERED_CERTIFICATES = 4096
# OpenSSL's X509_CERT_AUX, as `openssl x509 -addtrust serverAuth -addtrust clientAuth` appends it to a certificate.
_TRUSTED_FOR_BOTH_ENDS = bytes.fromhex("3016 3014 0608 2b06010505070301 0608 2b06010505070302")


class Issuers:
    def __init__(self, authorities: Sequence[x509.Certificate]) -> None:
        self.authorities = authorities
        self.trusted_until = functools.lru_cache(REMEMBERED_CERTIFICATES)(self._trusted_until)

    def _trusted_until(self, der: bytes) -> float:
        """The Unix time until which this certificate is a member's."""
        try:
            certificate = x509.load_der_x509_certificate(der)
        except (ValueError, x509.InvalidVersion):
            return -math.inf
        issuer = issuer_among(certificate, self.authorities)
        return min(certificate.not_valid_after_utc, issuer.not_valid_after_utc).timestamp() if issuer else -math.inf

    def anchors(self, own: x509.Certificate) -> list[x509.Certificate]:
        """The CAs for a program that can only check chains: none that is above another, unless it signed `own`."""
        return [
            authority
            for authority in self.authorities
            if issuer_among(own, [authority]) or not any(_is_above(authority, other) for other in self.authorities)
        ]


def _is_above(authority: x509.Certificate, other: x509.Certificate) -> bool:
    # A root that was renewed with its old key verifies its former self, and is not above it.
    return authority.public_key() != other.public_key() and issuer_among(other, [authority]) is not None


def trusted_pem(anchors: Sequence[x509.Certificate]) -> str:
    """In the form in which OpenSSL ends a chain at an intermediate too, without being given a flag."""
    lines = []
    for anchor in anchors:
        body = textwrap.wrap(base64.b64encode(der_of(anchor) + _TRUSTED_FOR_BOTH_ENDS).decode(), 64)
        lines += ["-----BEGIN TRUSTED CERTIFICATE-----", *body, "-----END TRUSTED CERTIFICATE-----"]
    return "\n".join(lines) + "\n"
