"""Certificates and keys as HAProxy wants them."""

import re
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA1

from node.config import Config
from node.config.site import Tls
from node.dataplane.haproxy.runtime import RuntimeApi
from node.dataplane.haproxy.syntax import argument
from node.errors import UserError
from node.tls.credentials import Credentials, Generation

_FINGERPRINT = re.compile(r"SHA1 FingerPrint: (\w+)")
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([A-Za-z0-9+/=\s]+)-----END \1-----")


def prepare(config: Config) -> tuple[Path | None, list[str]]:
    """Makes the files that HAProxy needs beside the config's own. Returns what replaces `tls.ca`, and what was done."""
    done = [f"linked {link} to the key, since HAProxy looks for it there" for link in link_keys(config)]
    if not config.tls or not _needs_anchors(current := Credentials(config.tls, config.name).current):
        return None, done
    path = _anchors_path(config.tls)
    try:
        (draft := path.with_name(f"{path.name}.new")).write_text(current.anchors_pem)
        draft.replace(path)
    except OSError as error:
        raise UserError(f"HAProxy needs the issuing CAs in {path}, which cannot be written: {error.strerror}") from None
    return path, [*done, f"wrote the issuing CAs to {path}, since HAProxy would accept any chain that ends in a root"]


def _anchors_path(tls: Tls) -> Path:
    return Path(f"{tls.cert}.anchors")


def _needs_anchors(current: Generation) -> bool:
    return current.anchors != list(current.issuers.authorities) or any(
        ca.issuer != ca.subject for ca in current.anchors
    )


def link_keys(config: Config) -> list[Path]:
    """HAProxy 2.6 looks for the key of CERT in CERT itself or in CERT.key. Returns the links that this made."""
    made = []
    for pair in (config.tls, config.listen_tls, *(config.listen_tls.others if config.listen_tls else ())):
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


async def loaded_ca_file(runtime: RuntimeApi, tls: Tls) -> Path:
    (listing,) = await runtime.ask("show ssl ca-file")
    return path if f"\n{(path := _anchors_path(tls))} - " in listing else tls.ca


async def renew(runtime: RuntimeApi, tls: Tls, current: Generation) -> None:
    """Puts a renewed certificate to use without a reload."""
    cert = argument(tls.cert)
    (own,) = await runtime.ask(f"show ssl cert {cert}")
    if _FINGERPRINT.findall(own)[:1] != [_fingerprint(current.certificate)]:
        payload = "".join(map(_blocks, dict.fromkeys([current.files.cert, current.files.key])))
        # Only one transaction can be open, and a daemon that was killed may have left its own.
        await runtime.ask(f"abort ssl cert {cert}")
        await runtime.execute(f"set ssl cert {cert} <<\n{payload}", "Transaction")
        await runtime.execute(f"commit ssl cert {cert}", "Success!")


async def why_cas_differ(runtime: RuntimeApi, tls: Tls, current: Generation) -> str | None:
    """CAs are left to a reload: HAProxy 2.6.12 crashes on a `commit ssl ca-file` that follows a `commit ssl cert`."""
    (listing,) = await runtime.ask(f"show ssl ca-file {argument(runtime.ca_file)}")
    same, plain = (
        set(_FINGERPRINT.findall(listing)) == set(map(_fingerprint, current.anchors)),
        runtime.ca_file == tls.ca,
    )
    if plain and not _needs_anchors(current):
        return None if same else f"needs a reload: {tls.ca} has changed"
    if same and not plain:
        return None
    return f"does not trust just the issuing CAs of {tls.ca}: run `nearload haproxy-config` again, and reload HAProxy"


def _fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(SHA1()).hex().upper()


def _blocks(text: str) -> str:
    """An empty line would end the payload, and what follows would be read as commands."""
    return "".join(
        "\n".join([f"-----BEGIN {label}-----", *body.split(), f"-----END {label}-----\n"])
        for label, body in _PEM_BLOCK.findall(text)
    )
