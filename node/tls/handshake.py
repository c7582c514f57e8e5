"""TLS handshakes between sites: a context that admits only members, and failures in words that an operator can act on.

OpenSSL accepts any chain that ends at a trusted CA, but a member's certificate must be signed directly by a CA in the
`ca` file. Python's `ssl` has no verification callback, so that check is added to the end of the handshake.
`Credentials` builds the contexts, and tests each new set with `handshake_in_memory`.
"""

import contextlib
import ssl
import time
from collections.abc import Callable

from cryptography import x509

from node.tls.certificates import Issuers

# OpenSSL's X509_V_ERR_ codes.
_CERT_REJECTED = 28
_UNKNOWN_ISSUER = (2, 18, 19, 20, 21)
# Advice for when this site refuses a certificate, by that code.
_ADVICE = {
    9: "is the clock of either machine wrong?",  # CERT_NOT_YET_VALID
    10: "it was not renewed, or this machine's clock is wrong",  # CERT_HAS_EXPIRED
    26: "it and its CA must allow both server and client authentication, and it must allow signatures",  # bad purpose
    62: "another site responds at that address",  # HOSTNAME_MISMATCH
    92: "the CA's certificate needs `keyUsage = critical, keyCertSign`",  # CA_CERT_MISSING_KEY_USAGE
    **dict.fromkeys(_UNKNOWN_ISSUER, "its issuer is not in this site's `ca`"),
}
# What the other end did, by the reason in OpenSSL's error.
_REASONS = {
    "TLSV1_ALERT_UNKNOWN_CA": "it refuses this site's certificate, whose issuer is not in its `ca`",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": "it refuses this site's certificate, which has expired by its clock",
    "SSLV3_ALERT_BAD_CERTIFICATE": "it refuses this site's certificate, which may not be valid yet by its clock",
    "SSLV3_ALERT_UNSUPPORTED_CERTIFICATE": "it refuses this site's certificate as not meant for client authentication",
    **dict.fromkeys(("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"), "it does not speak TLS: does it lack [tls]?"),
}
_FLIGHTS = 3  # turns of each end: two for TLS 1.3, and one to raise a refusal that waited for its alert to be sent


class _CheckedSession(ssl.SSLObject):
    """A TLS session that also checks the peer's issuer.

    Both asyncio and uvloop handshake through an `SSLObject`, so no listener or client can skip the check.
    """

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
            self._site_context.on_refusal(describe_tls_error(refusal))
            if not self.outgoing.pending:
                raise
            # Given the error now, the event loop would close without sending the alert that tells the peer why.
            # So let it flush, and raise the error on its next call.
            self._refusal = refusal
            raise ssl.SSLWantReadError from None

    @property
    def _site_context(self) -> "SiteContext":
        assert isinstance(self.context, SiteContext)
        return self.context

    def _check_issuer(self) -> None:
        der = self.getpeercert(True) or b""
        if time.time() > self._site_context.issuers.trusted_until(der):
            refusal = ssl.SSLCertVerificationError(ssl.SSL_ERROR_SSL, message := _why_not_a_member(der))
            refusal.verify_code, refusal.verify_message = _CERT_REJECTED, message
            raise refusal


def _why_not_a_member(der: bytes) -> str:
    with contextlib.suppress(ValueError, x509.InvalidVersion):
        return f"its issuer {x509.load_der_x509_certificate(der).issuer.rfc4514_string()!r} is not itself in `ca`"
    return "it is malformed"


class SiteContext(ssl.SSLContext):
    """A context for TLS 1.3 with members only. It sets every flag, because Python's defaults vary by version."""

    sslobject_class = _CheckedSession

    def __init__(self, protocol: int, issuers: Issuers) -> None:
        self.issuers = issuers
        self.on_refusal: Callable[[str], None] = lambda cause: None
        """Called with the reason when a client's certificate is refused, which the event loop would not report."""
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
        assert isinstance(wrapped, _CheckedSession)
        wrapped.outgoing = outgoing
        return wrapped


def handshake_in_memory(
    client: ssl.SSLContext, server: ssl.SSLContext, hostname: str | None, session: ssl.SSLSession | None = None
) -> tuple[ssl.SSLObject, ssl.SSLObject]:
    """Run a handshake without sockets. Returns the client's end and the server's, or raises either's SSLError."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up, False, hostname, session), server.wrap_bio(up, down, server_side=True)
    for end in ends * _FLIGHTS:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends


def tls_error_behind(error: BaseException | None) -> ssl.SSLError | None:
    """Find the innermost SSLError among an error's causes. That is OpenSSL's own; aiohttp wraps it in others."""
    if error is None:
        return None
    return tls_error_behind(error.__cause__) or (error if isinstance(error, ssl.SSLError) else None)


def describe_tls_error(error: ssl.SSLError) -> str:
    """Say what is wrong with a certificate that this end refused, or else what the other end did."""
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = _ADVICE.get(error.verify_code)
        return error.verify_message.rstrip(".") + (f": {advice}" if advice else "")
    reason = getattr(error, "reason", None) or str(error)
    return _REASONS.get(reason, reason.lower().replace("_", " "))
