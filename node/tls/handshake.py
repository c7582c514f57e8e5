"""Handshakes between sites: the check that OpenSSL does not make, a trial, and failures in an operator's words."""

import contextlib
import ssl
import time
from collections.abc import Callable

from cryptography import x509

from node.tls.certificates import Issuers

# OpenSSL's X509_V_ERR_ codes.
_NOT_YET_VALID, _EXPIRED, _WRONG_PURPOSE, _REJECTED, _OTHER_NAME, _CA_WITHOUT_USAGE = 9, 10, 26, 28, 62, 92
_UNKNOWN_ISSUER = (2, 18, 19, 20, 21)
_ADVICE = {
    _NOT_YET_VALID: "is the clock of either machine wrong?",
    _EXPIRED: "it was not renewed, or this machine's clock is wrong",
    _WRONG_PURPOSE: "it and its CA must allow both server and client authentication, and it must allow signatures",
    _OTHER_NAME: "another site answers at that address",
    _CA_WITHOUT_USAGE: "the CA's certificate needs `keyUsage = critical, keyCertSign`",
    **dict.fromkeys(_UNKNOWN_ISSUER, "its issuer is not in this site's `ca`"),
}
_REASONS = {
    "TLSV1_ALERT_UNKNOWN_CA": "it refuses this site's certificate, whose issuer is not in its `ca`",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": "it refuses this site's certificate, which has expired by its clock",
    "SSLV3_ALERT_BAD_CERTIFICATE": "it refuses this site's certificate, which may not be valid yet by its clock",
    "SSLV3_ALERT_UNSUPPORTED_CERTIFICATE": "it refuses this site's certificate as not meant for client authentication",
    **dict.fromkeys(("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"), "it does not speak TLS: does it lack [tls]?"),
}
_FLIGHTS = 3  # two for TLS 1.3, and one for a refusal that was put off


class _Session(ssl.SSLObject):
    """Every event loop shakes hands through this, so that no listener or dialler can forget the check."""

    outgoing: ssl.MemoryBIO
    _refusal: ssl.SSLError | None = None

    def do_handshake(self) -> None:
        if self._refusal:
            raise self._refusal
        try:
            super().do_handshake()
            self._check_issuer()
        except ssl.SSLCertVerificationError as refusal:
            if not self.server_side:
                raise
            self._site_context.on_refusal(explain(refusal))
            if not self.outgoing.pending:
                raise
            # An event loop that is given the error closes without sending the alert, which tells the peer why.
            self._refusal = refusal
            raise ssl.SSLWantReadError from None

    @property
    def _site_context(self) -> "SiteContext":
        assert isinstance(self.context, SiteContext)
        return self.context

    def _check_issuer(self) -> None:
        der = self.getpeercert(True) or b""
        if time.time() > self._site_context.issuers.trusted_until(der):
            refusal = ssl.SSLCertVerificationError(ssl.SSL_ERROR_SSL, message := _foreign(der))
            refusal.verify_code, refusal.verify_message = _REJECTED, message
            raise refusal


def _foreign(der: bytes) -> str:
    with contextlib.suppress(ValueError, x509.InvalidVersion):
        return f"its issuer {x509.load_der_x509_certificate(der).issuer.rfc4514_string()!r} is not itself in `ca`"
    return "it is malformed"


class SiteContext(ssl.SSLContext):
    """TLS 1.3 with members only. Every flag is set here, so that no version of Python has a say."""

    sslobject_class = _Session

    def __init__(self, protocol: int, issuers: Issuers) -> None:
        self.issuers = issuers
        self.on_refusal: Callable[[str], None] = lambda cause: None
        """Told why a caller's certificate was refused, which an event loop tells nobody."""
        self.minimum_version = ssl.TLSVersion.TLSv1_3
        self.verify_mode = ssl.CERT_REQUIRED
        self.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        self.hostname_checks_common_name = False
        if protocol == ssl.PROTOCOL_TLS_SERVER:
            self.num_tickets = 0  # a resumed session would skip the check against today's CAs

    def wrap_bio(
        self,
        incoming: ssl.MemoryBIO,
        outgoing: ssl.MemoryBIO,
        server_side: bool = False,
        server_hostname: str | bytes | None = None,
        session: ssl.SSLSession | None = None,
    ) -> ssl.SSLObject:
        wrapped = super().wrap_bio(incoming, outgoing, server_side, server_hostname, session)
        assert isinstance(wrapped, _Session)
        wrapped.outgoing = outgoing
        return wrapped


def shake_hands(
    client: ssl.SSLContext, server: ssl.SSLContext, hostname: str | None, session: ssl.SSLSession | None = None
) -> tuple[ssl.SSLObject, ssl.SSLObject]:
    """In memory. Returns the client's end and the server's, or raises the SSLError of the one that refuses."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up, False, hostname, session), server.wrap_bio(up, down, server_side=True)
    for end in ends * _FLIGHTS:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends


def tls_error_behind(error: BaseException | None) -> ssl.SSLError | None:
    """OpenSSL's own error, which aiohttp wraps in others, and some of those are SSLErrors too."""
    if error is None:
        return None
    return tls_error_behind(error.__cause__) or (error if isinstance(error, ssl.SSLError) else None)


def explain(error: ssl.SSLError) -> str:
    """Of a certificate that this end refuses, what is wrong with it; otherwise what the other end did."""
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = _ADVICE.get(error.verify_code)
        return error.verify_message.rstrip(".") + (f": {advice}" if advice else "")
    reason = getattr(error, "reason", None) or str(error)
    return _REASONS.get(reason, reason.lower().replace("_", " "))
