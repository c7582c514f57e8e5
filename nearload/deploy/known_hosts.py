"""OpenSSH's known_hosts files, as sshd(8) describes them.

Paramiko's reader stops at the first line that it does not understand, and knows no patterns or markers. A host that it
overlooks counts as new, so that any key would be accepted for it.
"""

import base64
import contextlib
import fnmatch
import hmac
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, SSHCertificate, SSHCertificateType

AUTHORITY, REVOKED = "@cert-authority", "@revoked"
SSH_PORT = 22


class HostKeyRefused(Exception):
    pass


class Entry(NamedTuple):
    marker: str
    key_type: str
    key: str
    """In base64. A damaged one matches no key, yet its host is not new."""
    place: str


class KnownHost:
    """What the files say of one host. Those that do not exist say nothing."""

    def __init__(self, files: Iterable[Path], host: str, port: int = SSH_PORT) -> None:
        self._host = host.lower()
        self.name = self._host if port == SSH_PORT else f"[{self._host}]:{port}"
        lines = [line for file in files for line in _lines_of(file)]
        # A key that is revoked for one name is in the wrong hands under any other too.
        self._revoked = {entry.key: entry.place for _, entry in lines if entry.marker == REVOKED}
        entries = [entry for names, entry in lines if entry.marker != REVOKED and _matches(names, self.name)]
        self.authorities = [entry for entry in entries if entry.marker == AUTHORITY]
        self.keys = [entry for entry in entries if entry.marker != AUTHORITY]

    def recognises(self, key: str, certificate: str | None) -> bool:
        """False for a new host. Raises HostKeyRefused. `certificate` is a type and base64, as in a -cert.pub file."""
        signer = self._signer_of(certificate) if certificate else None
        if place := self._revoked.get(key) or (signer and self._revoked.get(signer)):
            raise HostKeyRefused(f"the host key of {self.name}, or its authority, is revoked in {place}")
        if any(entry.key == key for entry in self.keys) or any(entry.key == signer for entry in self.authorities):
            return True
        if self.keys:
            raise HostKeyRefused(
                f"the host key of {self.name} does not match {self.keys[0].place}: "
                "if you know why it changed, remove that line"
            )
        if self.authorities:
            raise HostKeyRefused(
                f"{self.name} shows no valid certificate from the authority in {self.authorities[0].place}: "
                "give it one, or add its own key to that file"
            )
        return False

    def remember(self, file: Path, key_type: str, key: str) -> None:
        try:
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            unfinished = file.exists() and file.read_bytes()[-1:] not in (b"", b"\n")
            with file.open("a", encoding="utf-8") as known:
                known.write("\n" * unfinished + f"{self.name} {key_type} {key}\n")
        except OSError as error:
            raise HostKeyRefused(f"cannot add the host key of {self.name} to {file}: {error.strerror}") from None

    def _signer_of(self, text: str) -> str | None:
        """The key that signed this certificate, if that is one for this host, and valid today."""
        with contextlib.suppress(ValueError, InvalidSignature, UnsupportedAlgorithm):
            certificate = serialization.load_ssh_public_identity(text.encode())
            if (
                isinstance(certificate, SSHCertificate)
                and certificate.type == SSHCertificateType.HOST
                and certificate.valid_after <= time.time() < certificate.valid_before
                and not certificate.critical_options
                and any(_fits(name.decode(), self._host) for name in certificate.valid_principals)
            ):
                certificate.verify_cert_signature()
                return (
                    certificate.signature_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode().split()[1]
                )
        return None


def _lines_of(file: Path) -> Iterator[tuple[str, Entry]]:
    try:
        text = file.read_bytes().decode("utf-8", errors="replace")
    except FileNotFoundError:
        return
    except OSError as error:
        raise HostKeyRefused(f"cannot read {file}: {error.strerror}") from None
    if "\0" in text:
        raise HostKeyRefused(f"{file} is not UTF-8 text")
    for number, line in enumerate(re.split(r"\r*\n|\r", text.replace("\ufeff", "")), 1):
        if (words := line.split()) and not words[0].startswith("#"):
            marker = words.pop(0) if words[0].startswith("@") else ""
            names, key_type, key = [*words, "", "", ""][:3]
            yield names, Entry(marker, key_type, key, f"{file}, line {number}")


def _matches(names: str, name: str) -> bool:
    if names.startswith("|1|"):
        with contextlib.suppress(ValueError):
            salt, digest = map(base64.b64decode, names.split("|")[2:])
            return hmac.digest(salt, name.encode(), "sha1") == digest
        return False
    fitting = [pattern for pattern in names.split(",") if _fits(pattern.removeprefix("!"), name)]
    return bool(fitting) and not any(pattern.startswith("!") for pattern in fitting)


def _fits(pattern: str, name: str) -> bool:
    # Brackets stand for themselves here, as in [host]:2222.
    return fnmatch.fnmatchcase(name, pattern.lower().replace("[", "[[]"))
