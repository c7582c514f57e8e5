"""Gives HAProxy the site's certificates: as files before it starts, and through the runtime API when they are renewed.

`nearload haproxy-config` calls `prepare`. `instance.py` calls the coroutines when the daemon's credentials change.

The *anchors* are the CAs that may issue sites' certificates. HAProxy accepts any chain that ends in a CA of its file.
If `tls.ca` also holds a root above the anchors, that would admit certificates from the root's other intermediates, so
HAProxy is then given a file with the anchors alone.
"""

import re
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA1

from node.config import Config
from node.config.site import Tls
from node.dataplane.haproxy.runtime import RuntimeApi, argument
from node.dataplane.haproxy.support import certificate_pairs
from node.errors import UserError
from node.tls.credentials import Credentials, Generation

_FINGERPRINT = re.compile(r"SHA1 FingerPrint: (\w+)")
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([A-Za-z0-9+/=\s]+)-----END \1-----")


def prepare(config: Config) -> tuple[Path | None, list[str]]:
    """Creates the files that HAProxy needs beside those that the config names.

    Returns the CA file to use in place of `tls.ca`, if one is needed, and a message for each file created.
    """
    done = [f"linked {link} to the key, since HAProxy looks for it there" for link in _link_keys(config)]
    if not config.tls or not _needs_anchors(current := Credentials(config.tls, config.name).current):
        return None, done
    path = _anchors_path(config.tls)
    try:
        draft = path.with_name(f"{path.name}.new")
        draft.write_text(current.anchors_pem)
        draft.replace(path)
    except OSError as error:
        raise UserError(f"HAProxy needs the issuing CAs in {path}, which cannot be written: {error.strerror}") from None
    return path, [*done, f"wrote the issuing CAs to {path}, since HAProxy would accept any chain that ends in a root"]


def _anchors_path(tls: Tls) -> Path:
    return Path(f"{tls.cert}.anchors")


def _needs_anchors(current: Generation) -> bool:
    """Whether the CA file has more than the anchors, or an anchor is an intermediate CA."""
    has_intermediate = any(ca.issuer != ca.subject for ca in current.anchors)
    return has_intermediate or current.anchors != list(current.issuers.authorities)


def _link_keys(config: Config) -> list[Path]:
    """Links CERT.key to each key, since HAProxy 2.6 looks only there and in CERT itself. Returns the new links."""
    made = []
    for pair in certificate_pairs(config):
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
    """The file with which the running HAProxy verifies other sites: the anchors file, or `tls.ca`."""
    (listing,) = await runtime.ask("show ssl ca-file")
    anchors = _anchors_path(tls)
    return anchors if f"\n{anchors} - " in listing else tls.ca


async def renew(runtime: RuntimeApi, tls: Tls, current: Generation) -> None:
    """Replaces the site's certificate in the running HAProxy, unless it has the current one already."""
    cert = argument(tls.cert)
    (own,) = await runtime.ask(f"show ssl cert {cert}")
    if _FINGERPRINT.findall(own)[:1] != [_fingerprint(current.certificate)]:
        payload = "".join(map(_compact_pem, dict.fromkeys([current.files.cert, current.files.key])))
        # Only one transaction can be open, and a daemon that was killed may have left its own.
        await runtime.ask(f"abort ssl cert {cert}")
        await runtime.execute(f"set ssl cert {cert} <<\n{payload}", "Transaction")
        await runtime.execute(f"commit ssl cert {cert}", "Success!")


async def why_cas_differ(runtime: RuntimeApi, tls: Tls, current: Generation) -> str | None:
    """A warning if the running HAProxy does not trust exactly the current anchors, or else None.

    Only a reload can mend that: HAProxy 2.6.12 crashes on a `commit ssl ca-file` that follows a `commit ssl cert`.
    """
    (listing,) = await runtime.ask(f"show ssl ca-file {argument(runtime.ca_file)}")
    same = set(_FINGERPRINT.findall(listing)) == set(map(_fingerprint, current.anchors))
    has_anchors_file = runtime.ca_file != tls.ca
    if not has_anchors_file and not _needs_anchors(current):
        return None if same else f"needs a reload: {tls.ca} has changed"
    if same and has_anchors_file:
        return None
    return f"does not trust just the issuing CAs of {tls.ca}: run `nearload haproxy-config` again, and reload HAProxy"


def _fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(SHA1()).hex().upper()


def _compact_pem(text: str) -> str:
    """Keeps only the PEM blocks. An empty line would end the command's payload, and the rest would run as commands."""
    return "".join(
        "\n".join([f"-----BEGIN {label}-----", *body.split(), f"-----END {label}-----\n"])
        for label, body in _PEM_BLOCK.findall(text)
    )
