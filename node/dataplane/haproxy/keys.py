"""Certificates and keys as HAProxy wants them."""

import re
from pathlib import Path

from cryptography.hazmat.primitives.hashes import SHA1

from node.config import Config
from node.config.site import Tls
from node.dataplane.haproxy.runtime import Runtime
from node.dataplane.haproxy.syntax import argument
from node.errors import UserError
from node.tls.certificates import read_certificates, read_pem

_FINGERPRINT = re.compile(r"SHA1 FingerPrint: (\w+)")
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([A-Za-z0-9+/=\s]+)-----END \1-----")


def link_keys(config: Config) -> list[Path]:
    """HAProxy 2.6 looks for the key of CERT in CERT itself or in CERT.key. Returns the links that this made."""
    made = []
    for pair in (config.tls, config.listen_tls):
        if pair is None:
            continue
        link = Path(f"{pair.cert}.key")
        try:
            if pair.key.samefile(pair.cert) or (link.exists() and link.samefile(pair.key)):
                continue
        except OSError as error:
            raise UserError(f"{error.filename}: cannot read it: {error.strerror}") from None
        try:
            link.symlink_to(pair.key.name if pair.key.parent == link.parent else pair.key)
        except OSError as error:
            raise UserError(
                f"HAProxy looks for the key at {link}, and it cannot be linked to {pair.key}: {error.strerror}"
            ) from None
        made.append(link)
    return made


async def renew(runtime: Runtime, tls: Tls) -> bool:
    """Puts a renewed certificate to use without a reload. Returns whether HAProxy also has today's CAs.

    Those are left to a reload: HAProxy 2.6.12 crashes on a `commit ssl ca-file` that follows a `commit ssl cert`.
    """
    cert = argument(tls.cert)
    own, authorities = await runtime.ask(f"show ssl cert {cert}", f"show ssl ca-file {argument(tls.ca)}")
    if _FINGERPRINT.findall(own)[:1] != _fingerprints(tls.cert)[:1]:
        payload = "".join(_blocks(read_pem(path)) for path in dict.fromkeys([tls.cert, tls.key]))
        # Only one transaction can be open, and a daemon that was killed may have left its own.
        await runtime.ask(f"abort ssl cert {cert}")
        await runtime.order(f"set ssl cert {cert} <<\n{payload}", "Transaction")
        await runtime.order(f"commit ssl cert {cert}", "Success!")
    return set(_FINGERPRINT.findall(authorities)) == set(_fingerprints(tls.ca))


def _fingerprints(path: Path) -> list[str]:
    return [certificate.fingerprint(SHA1()).hex().upper() for certificate in read_certificates(path)]


def _blocks(text: str) -> str:
    """An empty line would end the payload, and what follows would be read as commands."""
    return "".join(
        "\n".join([f"-----BEGIN {label}-----", *body.split(), f"-----END {label}-----\n"])
        for label, body in _PEM_BLOCK.findall(text)
    )
