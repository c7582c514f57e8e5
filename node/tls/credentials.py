"""Mutual TLS between sites: who a peer is, and contexts that follow the certificate files."""

import functools
import hashlib
import math
import ssl
import time
from pathlib import Path
from typing import NamedTuple

from cryptography import x509

from node.config.site import Tls
from node.errors import UserError
from node.tls.certificates import (
    check_issued,
    common_name,
    der_of,
    dns_names,
    issuer_among,
    parse_certificates,
    parse_key,
    read_pem,
)

REMEMBERED_CERTIFICATES = 4096
_DIGEST_HEX_DIGITS = 40

Connection = ssl.SSLObject | ssl.SSLSocket


def server_name(site: str) -> str:
    """The DNS name in a site's certificate: a digest, since a site's name is free text. It is never resolved."""
    return f"{hashlib.sha256(site.encode()).hexdigest()[:_DIGEST_HEX_DIGITS]}.nearload.invalid"


def peer_name(ssl_object: Connection | None) -> str | None:
    """The site at the other end of a verified connection."""
    der = _peer_certificate(ssl_object)
    return _name_in(der) if der else None


def _peer_certificate(ssl_object: Connection | None) -> bytes | None:
    try:
        return ssl_object.getpeercert(True) if ssl_object is not None else None
    except (ValueError, OSError):  # the handshake is not over, or the socket is closed
        return None


@functools.lru_cache(REMEMBERED_CERTIFICATES)
def _name_in(der: bytes) -> str | None:
    try:
        return common_name(x509.load_der_x509_certificate(der).subject)
    except ValueError:
        return None


class _Files(NamedTuple):
    ca: str
    cert: str
    key: str

    @classmethod
    def read(cls, tls: Tls) -> "_Files":
        return cls(read_pem(tls.ca), read_pem(tls.cert), read_pem(tls.key))


class _Generation:
    """One consistent set of the three files, and the contexts made from it."""

    def __init__(self, tls: Tls, name: str, files: _Files) -> None:
        self.files = files
        self._authorities = parse_certificates(files.ca, tls.ca)
        own = parse_certificates(files.cert, tls.cert)[0]
        if parse_key(files.key, tls.key).public_key() != own.public_key():
            raise UserError(f"{tls.key} is not the key of the certificate {tls.cert}")
        _check_name(own, name, tls.cert)
        self.expires_at = check_issued(own, tls.cert, self._authorities, tls.ca)
        self.server = _load(_context(ssl.PROTOCOL_TLS_SERVER), tls, files)
        self.client = _load(_context(ssl.PROTOCOL_TLS_CLIENT), tls, files)
        self.seed = _load(_context(ssl.PROTOCOL_TLS_CLIENT), tls, files)
        self.seed.check_hostname = False
        # OpenSSL reads the key pair by its path, so it may have seen other bytes than the checks did.
        if _Files.read(tls) != files:
            raise UserError(f"{tls.cert}: the certificate files changed while they were read")
        self.trusted_until = functools.lru_cache(REMEMBERED_CERTIFICATES)(self._trusted_until)

    def _trusted_until(self, der: bytes) -> float:
        try:
            certificate = x509.load_der_x509_certificate(der)
        except ValueError:
            return -math.inf
        issuer = issuer_among(certificate, self._authorities)
        return min(certificate.not_valid_after_utc, issuer.not_valid_after_utc).timestamp() if issuer else -math.inf


def _check_name(certificate: x509.Certificate, name: str, path: Path) -> None:
    if (found := common_name(certificate.subject)) != name:
        raise UserError(f"{path} is the certificate of {found!r}, but this site is {name!r}")
    if server_name(name) not in dns_names(certificate):
        raise UserError(f"{path} lacks the DNS name {server_name(name)}, by which peers know {name!r}")


def _context(protocol: int) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.hostname_checks_common_name = False
    if protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0  # a resumed session would skip the check against today's CAs
    return context


def _load(context: ssl.SSLContext, tls: Tls, files: _Files) -> ssl.SSLContext:
    authorities = parse_certificates(files.ca, tls.ca)
    try:
        context.load_verify_locations(cadata=b"".join(map(der_of, authorities)))
        context.load_cert_chain(tls.cert, tls.key, password="")  # never prompt
    except OSError as error:
        raise UserError(
            f"OpenSSL refuses {tls.cert} or {tls.key}, which must be PEM in plain ASCII: {error.strerror}"
        ) from None
    return context


class Credentials:
    """A site's certificate, its key and the CAs that it trusts."""

    def __init__(self, tls: Tls, name: str) -> None:
        self._tls = tls
        self._name = name
        self._current = _Generation(tls, name, _Files.read(tls))
        # A context cannot forget a CA, and a listener cannot change its context. So this one holds nothing, and
        # hands each handshake to the current one. OpenSSL makes the call whether or not the client sent a name.
        self.server_context = _context(ssl.PROTOCOL_TLS_SERVER)
        self.server_context.sni_callback = self._hand_over

    def _hand_over(self, connection: Connection, _name: str | None, _context: object) -> None:
        connection.context = self._current.server

    @property
    def client_context(self) -> ssl.SSLContext:
        """For a dial with `server_hostname=server_name(site)`. Read it anew for each dial."""
        return self._current.client

    @property
    def seed_context(self) -> ssl.SSLContext:
        """For a dial to an address whose site is not known yet: any member passes."""
        return self._current.seed

    @property
    def expires_at(self) -> float:
        """The Unix time at which the certificate or its CA expires."""
        return self._current.expires_at

    def refresh(self) -> bool:
        """Takes up changed files. While they are invalid, each call raises UserError and the old set stays in use."""
        files = _Files.read(self._tls)
        if files == self._current.files:
            return False
        self._current = _Generation(self._tls, self._name, files)
        return True

    def still_valid(self, ssl_object: Connection | None) -> bool:
        """Whether the peer's certificate is unexpired and from a CA that is still trusted."""
        der = _peer_certificate(ssl_object)
        return der is not None and time.time() <= self._current.trusted_until(der)
