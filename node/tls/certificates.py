"""Reads and checks the certificates and keys of mutual TLS between sites, for the daemon and for `nearload certs`.

A *member* of the cluster is whoever holds a certificate that a CA in the `ca` file signed directly. That is stricter
than OpenSSL, which accepts any chain that ends in the file: a company's root there would admit the holders of all its
intermediates. `Issuers` makes the stricter check. Faults in the files raise a UserError that names the file.
"""

import base64
import functools
import math
import textwrap
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from cryptography.x509.oid import NameOID

from gossip.names import check_name
from node.config.files import read_text
from node.errors import UserError

MAX_PEM_BYTES = 1 << 20
# Renewal is overdue when this share of a certificate's life is left, or two weeks if that is less. Tools commonly renew
# when a third is left, so this gives them half of that time before there is a warning.
OVERDUE_SHARE = 1 / 6
MAX_OVERDUE_S = 14 * 86_400
CACHED_CERTIFICATES = 4096  # peers' certificates whose name and issuer are remembered
# OpenSSL's X509_CERT_AUX, as `openssl x509 -addtrust serverAuth -addtrust clientAuth` appends it to a certificate.
_TRUSTED_FOR_BOTH_ENDS = bytes.fromhex("3016 3014 0608 2b06010505070301 0608 2b06010505070302")


def read_pem(path: Path) -> str:
    return read_text(path, MAX_PEM_BYTES)


def der_of(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.DER)


def parse_certificates(text: str, path: Path) -> list[x509.Certificate]:
    """Parse a PEM bundle. `path` is only for error messages."""
    try:
        certificates = x509.load_pem_x509_certificates(text.encode())
    except (ValueError, x509.InvalidVersion):
        raise UserError(f"{path}: not a PEM certificate") from None
    # The parser passes over an unfinished block, which would make a half-written bundle drop a CA.
    if text.count("-----BEGIN") != text.count("-----END") or text.count("-----BEGIN CERT") != len(certificates):
        raise UserError(f"{path}: its last certificate is cut short")
    return certificates


def read_certificates(path: Path) -> list[x509.Certificate]:
    return parse_certificates(read_pem(path), path)


def parse_key(text: str, path: Path) -> PrivateKeyTypes:
    try:
        # Testing an RSA key's primes would hold the event loop for a long time, and the key is the operator's own.
        return load_pem_private_key(text.encode(), None, unsafe_skip_rsa_key_validation=True)
    except TypeError:
        raise UserError(f"{path}: the key has a passphrase; store it without one, readable by its owner only") from None
    except (ValueError, UnsupportedAlgorithm):
        raise UserError(f"{path}: not a PEM private key") from None


def common_name(subject: x509.Name) -> str | None:
    """The subject's one common name, if it is a valid site name."""
    try:
        (attribute,) = subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        return check_name(str(attribute.value))
    except ValueError:
        return None


def dns_names(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return []
    return names.value.get_values_for_type(x509.DNSName)


def issuer_among(certificate: x509.Certificate, authorities: Sequence[x509.Certificate]) -> x509.Certificate | None:
    """The CA that signed the certificate directly, if any. Of several that did, the one that expires last."""
    for authority in sorted(authorities, key=lambda authority: authority.not_valid_after_utc, reverse=True):
        try:
            certificate.verify_directly_issued_by(authority)
        except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            continue
        return authority
    return None


def check_issued(
    certificate: x509.Certificate, path: Path, authorities: Sequence[x509.Certificate], ca: Path
) -> x509.Certificate:
    """Return the CA that signed the certificate. Raises UserError if there is none, or if either is not valid now."""
    issuer = issuer_among(certificate, authorities)
    if issuer is None:
        raise UserError(
            f"{path} was not signed by a CA in {ca}, which must hold its issuer "
            f"{certificate.issuer.rfc4514_string()!r} itself, also if that is an intermediate"
        )
    check_dates(issuer, f"the CA in {ca}")
    check_dates(certificate, str(path))
    return issuer


def renew_by(certificate: x509.Certificate) -> float:
    """The Unix time from which the certificate's renewal is overdue."""
    start, end = certificate.not_valid_before_utc.timestamp(), certificate.not_valid_after_utc.timestamp()
    return end - min(MAX_OVERDUE_S, (end - start) * OVERDUE_SHARE)


def check_dates(certificate: x509.Certificate, what: str) -> None:
    """Raise UserError unless the certificate is valid now. `what` names it in the message."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        raise UserError(f"{what} expired on {certificate.not_valid_after_utc:%Y-%m-%d at %H:%M} UTC")
    if now < certificate.not_valid_before_utc:
        start = f"{certificate.not_valid_before_utc:%Y-%m-%d at %H:%M} UTC"
        raise UserError(f"{what} is not valid until {start}; is this machine's clock right?")


class Issuers:
    """The CAs of a `ca` file, which decide who is a member."""

    def __init__(self, authorities: Sequence[x509.Certificate]) -> None:
        self.authorities = authorities
        self.trusted_until = functools.lru_cache(CACHED_CERTIFICATES)(self._trusted_until)

    def _trusted_until(self, der: bytes) -> float:
        """The Unix time at which the certificate or its CA expires, or minus infinity if it is not a member's."""
        try:
            certificate = x509.load_der_x509_certificate(der)
        except (ValueError, x509.InvalidVersion):
            return -math.inf
        issuer = issuer_among(certificate, self.authorities)
        return min(certificate.not_valid_after_utc, issuer.not_valid_after_utc).timestamp() if issuer else -math.inf

    def anchors(self, own: x509.Certificate) -> list[x509.Certificate]:
        """The trust anchors for a program that checks only chains, such as HAProxy.

        A CA that signed another one in the file is left out, since it would admit its other intermediates too. It stays
        if it signed `own`, this site's certificate.
        """
        return [
            authority
            for authority in self.authorities
            if issuer_among(own, [authority]) or not any(_is_above(authority, other) for other in self.authorities)
        ]


def _is_above(authority: x509.Certificate, other: x509.Certificate) -> bool:
    # A root that was renewed with its old key verifies its former self, and is not above it.
    return authority.public_key() != other.public_key() and issuer_among(other, [authority]) is not None


def trusted_pem(anchors: Sequence[x509.Certificate]) -> str:
    """Encode CAs as OpenSSL's "trusted certificates", at which it ends a chain even if they are intermediates."""
    lines = []
    for anchor in anchors:
        body = textwrap.wrap(base64.b64encode(der_of(anchor) + _TRUSTED_FOR_BOTH_ENDS).decode(), 64)
        lines += ["-----BEGIN TRUSTED CERTIFICATE-----", *body, "-----END TRUSTED CERTIFICATE-----"]
    return "\n".join(lines) + "\n"
