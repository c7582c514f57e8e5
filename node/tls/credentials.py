"""A site's identity in mutual TLS: its certificate, its key and the CAs that it trusts, from the `[tls]` table.

The peer API and the data planes take their TLS contexts from `Credentials`. A thread watches the three files, so
renewal needs no reload. Each valid set of them becomes a new `Generation`; an invalid set is reported, and the last
good one stays in use.

A certificate names its site twice. The common name is the site's name, which `peer_name` reads. The DNS name is
`server_name(site)`, which lets a client's ordinary hostname check verify that it reached the right site.
"""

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
    CACHED_CERTIFICATES,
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
from node.tls.handshake import SiteContext, describe_tls_error, handshake_in_memory

log = logging.getLogger("nearload")

WATCH_INTERVAL_S = 1.0  # between reads of the three files
_DIGEST_HEX_DIGITS = 40  # a DNS label holds at most 63 characters

TlsConnection = ssl.SSLObject | ssl.SSLSocket


def server_name(site: str) -> str:
    """The DNS name in a site's certificate: a digest, since a site's name is free text. It is never resolved."""
    return f"{hashlib.sha256(site.encode()).hexdigest()[:_DIGEST_HEX_DIGITS]}.nearload.invalid"


def peer_name(ssl_object: TlsConnection | None) -> str | None:
    """The name of the site at the other end of a verified connection, or None if there is no such site."""
    der = _peer_certificate(ssl_object)
    return _name_in(der) if der else None


def _peer_certificate(ssl_object: TlsConnection | None) -> bytes | None:
    try:
        return ssl_object.getpeercert(True) if ssl_object is not None else None
    except (ValueError, OSError):  # the handshake is not over, or the socket is closed
        return None


@functools.lru_cache(CACHED_CERTIFICATES)
def _name_in(der: bytes) -> str | None:
    try:
        return common_name(x509.load_der_x509_certificate(der).subject)
    except ValueError:
        return None


class PemTexts(NamedTuple):
    """The contents of the three files of `[tls]`."""

    ca: str
    cert: str
    key: str

    @classmethod
    def read(cls, tls: Tls) -> "PemTexts":
        return cls(read_pem(tls.ca), read_pem(tls.cert), read_pem(tls.key))


class Generation:
    """One valid set of the three files, and the TLS contexts that are made from it.

    The constructor raises UserError for anything that peers would refuse. `on_refusal` is called with the reason each
    time the server context refuses a client's certificate.
    """

    def __init__(self, tls: Tls, name: str, files: PemTexts, on_refusal: Callable[[str], None]) -> None:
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
        if PemTexts.read(tls) != files:
            raise UserError(f"{tls.cert}: the certificate files changed while they were read")
        try:
            handshake_in_memory(self.client, self.server, server_name(name))
        except ssl.SSLError as error:
            raise UserError(f"{tls.cert} fails a test handshake under {tls.ca}: {describe_tls_error(error)}") from None
        self.server.on_refusal = on_refusal

    @property
    def anchors_pem(self) -> str:
        """The contents of HAProxy's `ca-file`: see `Issuers.anchors`."""
        return trusted_pem(self.anchors)

    def _context(self, protocol: int, tls: Tls) -> SiteContext:
        context = SiteContext(protocol, self.issuers)
        try:
            context.load_verify_locations(cadata=b"".join(map(der_of, self.issuers.authorities)))
            context.load_cert_chain(tls.cert, tls.key, password="")  # never prompt
        except OSError as error:
            cause = describe_tls_error(error) if isinstance(error, ssl.SSLError) else error.strerror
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
    """The current `Generation` of a site's TLS files, and a server context that always follows it."""

    def __init__(self, tls: Tls, name: str) -> None:
        self._tls = tls
        self._name = name
        self._refusals = RecentWarnings()
        self._file_warning: str | None = None
        self.current = Generation(tls, name, PemTexts.read(tls), self._note_refusal)
        """The watching thread replaces this. To use several of its parts together, read the attribute only once."""
        # A context cannot forget a CA, and a listener cannot change its context. So listeners get an empty one, whose
        # SNI callback moves each handshake to the current one. OpenSSL calls it whether or not the client sent a name.
        self.server_context = SiteContext(ssl.PROTOCOL_TLS_SERVER, Issuers([]))
        self.server_context.sni_callback = self._use_current_context

    def _use_current_context(self, connection: TlsConnection, _name: str | None, _context: object) -> None:
        connection.context = self.current.server

    def _note_refusal(self, cause: str) -> None:
        self._refusals.add(f"refused the certificate of a caller: {cause}")

    @property
    def client_context(self) -> ssl.SSLContext:
        """For a connection with `server_hostname=server_name(site)`. Read it again for each connection."""
        return self.current.client

    @property
    def seed_context(self) -> ssl.SSLContext:
        """For a connection to an address in `join`, whose site is not known yet. It accepts any member."""
        return self.current.seed

    @property
    def expires_at(self) -> float:
        """The Unix time at which the certificate or its CA expires."""
        return self.current.expires_at

    @property
    def secret(self) -> bytes:
        """The seed of the key that signs gossip records. It is derived from the TLS key, so a restart keeps it."""
        key = self.current.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
        return hmac.digest(key, b"nearload gossip records", "sha256")

    def refresh(self) -> bool:
        """Adopt the files if they have changed, and return whether they had.

        While they are invalid, each call raises UserError and the old set stays in use.
        """
        files = PemTexts.read(self._tls)
        if files == self.current.files:
            return False
        self.current = Generation(self._tls, self._name, files, self._note_refusal)
        return True

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Refresh from a thread during the block. The thread is never joined, since it may be stuck on a hung disk."""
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
                self._file_warning = None
            except Exception as error:  # no file, however malformed, may end the watch
                warning = f"keeping the old certificates: {error}"
                if warning != self._file_warning:
                    log.warning("%s", warning)
                self._file_warning = warning

    def warnings(self) -> list[str]:
        """Warn of invalid files, an overdue renewal, and clients' certificates that were refused lately."""
        current, now = self.current, time.time()
        warnings = [warning] if (warning := self._file_warning) else []
        if now > current.renew_by:
            warnings.append(f"the certificate of this site, or of its CA, {_expiry(current.expires_at - now)}")
        return warnings + self._refusals.current()

    def still_valid(self, ssl_object: TlsConnection | None) -> bool:
        """Whether the peer's certificate is unexpired and from a CA that is still trusted."""
        der = _peer_certificate(ssl_object)
        return der is not None and time.time() <= self.current.issuers.trusted_until(der)


def _expiry(left_s: float) -> str:
    for unit, unit_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if left_s >= unit_s:
            return f"expires in {left_s / unit_s:.1f} {unit}"
    return "expires within a minute" if left_s > 0 else "has expired"
