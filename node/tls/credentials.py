"""Mutual TLS between sites: who a peer is, and contexts that follow the certificate files."""

import contextlib
import functools
import hashlib
import hmac
import logging
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from node.config.site import Tls
from node.errors import UserError
from node.process.logs import RecentWarnings
from node.tls.certificates import (
    REMEMBERED_CERTIFICATES,
    Issuers,
    check_issued,
    common_name,
    der_of,
    dns_names,
    parse_certificates,
    parse_key,
    read_pem,
    renew_by,
    trusted_pem,
)
from node.tls.handshake import SiteContext, explain, shake_hands

log = logging.getLogger("nearload")

WATCH_INTERVAL_S = 1.0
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


class Files(NamedTuple):
    """The texts of the three files."""

    ca: str
    cert: str
    key: str

    @classmethod
    def read(cls, tls: Tls) -> "Files":
        return cls(read_pem(tls.ca), read_pem(tls.cert), read_pem(tls.key))


class Generation:
    """One consistent set of the three files, and what is made from it."""

    def __init__(self, tls: Tls, name: str, files: Files, on_refusal: Callable[[str], None]) -> None:
        self.files = files
        self.issuers = Issuers(parse_certificates(files.ca, tls.ca))
        self.certificate = own = parse_certificates(files.cert, tls.cert)[0]
        self.key = parse_key(files.key, tls.key)
        if self.key.public_key() != own.public_key():
            raise UserError(f"{tls.key} is not the key of the certificate {tls.cert}")
        _check_name(own, name, tls.cert)
        chain = own, check_issued(own, tls.cert, self.issuers.authorities, tls.ca)
        self.expires_at = min(each.not_valid_after_utc for each in chain).timestamp()
        self.renew_by = min(map(renew_by, chain))
        self.anchors = self.issuers.anchors(own)
        self.server = self._context(ssl.PROTOCOL_TLS_SERVER, tls)
        self.client = self._context(ssl.PROTOCOL_TLS_CLIENT, tls)
        self.seed = self._context(ssl.PROTOCOL_TLS_CLIENT, tls)
        self.seed.check_hostname = False
        # OpenSSL reads the key pair by its path, so it may have seen other bytes than the checks did.
        if Files.read(tls) != files:
            raise UserError(f"{tls.cert}: the certificate files changed while they were read")
        try:
            shake_hands(self.client, self.server, server_name(name))
        except ssl.SSLError as error:
            raise UserError(f"{tls.cert} fails a trial handshake under {tls.ca}: {explain(error)}") from None
        self.server.on_refusal = on_refusal

    @property
    def anchors_pem(self) -> str:
        """The `ca-file` for a program that is built on OpenSSL, and cannot check an issuer itself."""
        return trusted_pem(self.anchors)

    def _context(self, protocol: int, tls: Tls) -> SiteContext:
        context = SiteContext(protocol, self.issuers)
        try:
            context.load_verify_locations(cadata=b"".join(map(der_of, self.issuers.authorities)))
            context.load_cert_chain(tls.cert, tls.key, password="")  # never prompt
        except OSError as error:
            cause = explain(error) if isinstance(error, ssl.SSLError) else error.strerror
            raise UserError(
                f"OpenSSL refuses {tls.cert} or {tls.key}, which must be strong enough, and PEM in plain ASCII: {cause}"
            ) from None
        return context


def _check_name(certificate: x509.Certificate, name: str, path: Path) -> None:
    if (found := common_name(certificate.subject)) != name:
        raise UserError(f"{path} is the certificate of {found!r}, but this site is {name!r}")
    if server_name(name) not in dns_names(certificate):
        raise UserError(f"{path} lacks the DNS name {server_name(name)}, by which peers know {name!r}")


class Credentials:
    """A site's certificate, its key and the CAs that it trusts."""

    def __init__(self, tls: Tls, name: str) -> None:
        self._tls = tls
        self._name = name
        self._refusals = RecentWarnings()
        self._trouble: str | None = None
        self.current = Generation(tls, name, Files.read(tls), self._note_refusal)
        """Replaced whole, from another thread: take it once, and then its parts."""
        # A context cannot forget a CA, and a listener cannot change its context. So this one holds nothing, and
        # hands each handshake to the current one. OpenSSL makes the call whether or not the client sent a name.
        self.server_context = SiteContext(ssl.PROTOCOL_TLS_SERVER, Issuers([]))
        self.server_context.sni_callback = self._hand_over

    def _hand_over(self, connection: Connection, _name: str | None, _context: object) -> None:
        connection.context = self.current.server

    def _note_refusal(self, cause: str) -> None:
        self._refusals.add(f"refused the certificate of a caller: {cause}")

    @property
    def client_context(self) -> ssl.SSLContext:
        """For a dial with `server_hostname=server_name(site)`. Read it anew for each dial."""
        return self.current.client

    @property
    def seed_context(self) -> ssl.SSLContext:
        """For a dial to an address whose site is not known yet: any member passes."""
        return self.current.seed

    @property
    def expires_at(self) -> float:
        """The Unix time at which the certificate or its CA expires."""
        return self.current.expires_at

    @property
    def secret(self) -> bytes:
        """For the key that signs gossip records. It comes from the site's key, so it is the same after a restart."""
        key = self.current.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
        return hmac.digest(key, b"nearload gossip records", "sha256")

    def refresh(self) -> bool:
        """Takes up changed files. While they are invalid, each call raises UserError and the old set stays in use."""
        files = Files.read(self._tls)
        if files == self.current.files:
            return False
        self.current = Generation(self._tls, self._name, files, self._note_refusal)
        return True

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Follows the files from a thread that nobody waits for, since a disk can hang."""
        stop = threading.Event()
        threading.Thread(target=self._watch, args=(stop,), name="certificates", daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def _watch(self, stop: threading.Event) -> None:
        while not stop.wait(WATCH_INTERVAL_S):
            try:
                if self.refresh():
                    log.info("the certificate files changed, and are now in use")
                self._trouble = None
            except Exception as error:  # whatever these files do to a parser, the next ones must be looked at
                trouble = f"keeping the old certificates: {error}"
                if trouble != self._trouble:
                    log.warning("%s", trouble)
                self._trouble = trouble

    def warnings(self) -> list[str]:
        current, now, trouble = self.current, time.time(), self._trouble
        warnings = [trouble] if trouble else []
        if now > current.renew_by:
            warnings.append(f"the certificate of this site, or of its CA, {_expiry(current.expires_at - now)}")
        return warnings + self._refusals.current()

    def still_valid(self, ssl_object: Connection | None) -> bool:
        """Whether the peer's certificate is unexpired and from a CA that is still trusted."""
        der = _peer_certificate(ssl_object)
        return der is not None and time.time() <= self.current.issuers.trusted_until(der)


def _expiry(left_s: float) -> str:
    for unit, unit_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if left_s >= unit_s:
            return f"expires in {left_s / unit_s:.1f} {unit}"
    return "expires within a minute" if left_s > 0 else "has expired"
