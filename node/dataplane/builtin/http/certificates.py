"""Builds the TLS context that users connect to, from the `listen_tls` settings.

With several certificates, the client's server name indication (SNI) selects one. TLS between sites is in `node/tls`.
"""

import ssl

from cryptography import x509
from cryptography.x509.oid import NameOID

from node.config.http import CertificateFiles, ListenTls
from node.errors import UserError


def listen_context(settings: ListenTls | None, http2: bool) -> ssl.SSLContext | None:
    """Load the certificates, and return the context to listen with. Raises UserError.

    An exact name beats a wildcard, and among equals the first certificate listed wins. The default certificate counts
    as the first, and also serves clients whose name matches nothing.
    """
    if settings is None:
        return None
    default = _context(settings, "listen_tls", http2)
    if not settings.others:
        return default
    # None stands for the default context, which the connection has already.
    by_name: dict[str, ssl.SSLContext | None] = dict.fromkeys(_names(settings, "listen_tls"))
    for index, files in enumerate(settings.others):
        key = f"listen_tls.others.{index}"
        context = _context(files, key, http2)
        names = _names(files, key)
        if not names:
            raise UserError(f"{key}: {files.cert} names no host, so no client could ask for it")
        for name in names:
            by_name.setdefault(name, context)

    def choose(connection: ssl.SSLObject | ssl.SSLSocket, server_name: str | None, _: object) -> None:
        name = (server_name or "").lower().removesuffix(".")
        wildcard = "*." + name.partition(".")[2]
        if context := by_name.get(name, by_name.get(wildcard)):
            connection.context = context

    default.sni_callback = choose
    return default


def _context(files: CertificateFiles, key: str, http2: bool) -> ssl.SSLContext:
    """Load one certificate. `key` is its place in the config, for error messages."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_alpn_protocols(["h2", "http/1.1"] if http2 else ["http/1.1"])
    try:
        context.load_cert_chain(files.cert, files.key, password="")  # without one, OpenSSL would prompt for it
    except OSError as error:
        raise UserError(
            f"{key}: cannot load {files.cert} with the key {files.key}, "
            f"which must be PEM files without a passphrase: {error.strerror}"
        ) from None
    return context


def _names(files: CertificateFiles, key: str) -> list[str]:
    """The certificate's DNS names or, if it has none, its common name."""
    try:
        certificate = x509.load_pem_x509_certificate(files.cert.read_bytes())
        lists = [each.value for each in certificate.extensions if isinstance(each.value, x509.SubjectAlternativeName)]
        names = [name for each in lists for name in each.get_values_for_type(x509.DNSName)]
        names = names or [str(each.value) for each in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]
    except (OSError, ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType) as error:
        raise UserError(f"{key}: cannot read the names in {files.cert}: {error}") from None
    return [name.lower() for name in names]
