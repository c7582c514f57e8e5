"""TLS towards backends."""

import ssl
from typing import NamedTuple

from node.config import http
from node.errors import UserError


class BackendContexts(NamedTuple):
    """A context offers its protocols on every connection, so each version has its own."""

    http1: ssl.SSLContext
    http2: ssl.SSLContext | None


def backend_contexts(settings: http.BackendConfig) -> BackendContexts | None:
    """Raises UserError."""
    if not settings.ca and not any(http.BackendUrl.parse(url).tls for url in settings.urls):
        return None
    return BackendContexts(_context(settings, "http/1.1"), _context(settings, "h2") if settings.is_http2 else None)


def _context(settings: http.BackendConfig, protocol: str) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca)
    except OSError as error:
        raise UserError(f"backend.ca: cannot load certificates from {settings.ca}: {error.strerror}") from None
    # Python 3.13 refuses a CA without key usage, as `openssl req -x509` makes it, and older ones an intermediate CA.
    context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.set_alpn_protocols([protocol])
    return context
