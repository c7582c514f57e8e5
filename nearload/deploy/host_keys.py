"""SSH host key verification for `remote.py`, against OpenSSH's known_hosts files as sshd(8) describes them.

Paramiko has a reader for these files, but it stops at the first line that it does not understand, and knows no patterns
or markers. A host that it overlooks counts as new, so any key would be accepted for it. `KnownHost` therefore reads the
files itself, and `CheckingClient` makes pyinfra's connections consult it.
"""

import base64
import contextlib
import fnmatch
import functools
import hmac
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, SSHCertificate, SSHCertificateType
from paramiko import MissingHostKeyPolicy, PKey, Transport
from pyinfra.connectors import ssh
from pyinfra.connectors.sshuserclient import client as stock

# The two markers with which a line of known_hosts may start.
AUTHORITY = "@cert-authority"
REVOKED = "@revoked"
SSH_PORT = 22
SYSTEM_FILES = "/etc/ssh/ssh_known_hosts /etc/ssh/ssh_known_hosts2"
_RSA_ALGORITHMS = ("rsa-sha2-512", "rsa-sha2-256", "ssh-rsa")  # all of them use a key of the type ssh-rsa


class HostKeyRefused(Exception):
    """The host's key is not trusted, or the known_hosts file cannot be read or written."""


class KnownHostsLine(NamedTuple):
    """One line of a known_hosts file, without its host patterns."""

    marker: str
    """AUTHORITY, REVOKED, or empty for a plain host key."""
    key_type: str
    key: str
    """In base64, and never decoded: a damaged key matches nothing, but still keeps its host from counting as new."""
    location: str
    """The file and line number, for messages."""


class KnownHost:
    """The keys and certificate authorities that the known_hosts files list for one host. Absent files are skipped."""

    def __init__(self, files: Iterable[Path], host: str, port: int = SSH_PORT) -> None:
        self._host = host.lower()
        self.name = self._host if port == SSH_PORT else f"[{self._host}]:{port}"
        lines = [line for file in files for line in _parse_known_hosts(file)]
        # A key that is revoked for one name is in the wrong hands under any other too.
        self._revoked = {entry.key: entry.location for _, entry in lines if entry.marker == REVOKED}
        entries = [entry for names, entry in lines if entry.marker != REVOKED and _matches(names, self.name)]
        self.authorities = [entry for entry in entries if entry.marker == AUTHORITY]
        self.keys = [entry for entry in entries if entry.marker != AUTHORITY]

    def recognises(self, key: str, certificate: str | None) -> bool:
        """Returns True if the host's key is trusted and False if the host is new. Otherwise raises HostKeyRefused.

        `certificate` is the host certificate that the server presented, if any, written as in a -cert.pub file.
        """
        signer = self._signer_of(certificate) if certificate else None
        if location := self._revoked.get(key) or (signer and self._revoked.get(signer)):
            raise HostKeyRefused(f"the host key of {self.name}, or its authority, is revoked in {location}")
        if any(entry.key == key for entry in self.keys) or any(entry.key == signer for entry in self.authorities):
            return True
        if self.keys:
            raise HostKeyRefused(
                f"the host key of {self.name} does not match {self.keys[0].location}: "
                "if you know why it changed, remove that line"
            )
        if self.authorities:
            raise HostKeyRefused(
                f"{self.name} shows no valid certificate from the authority in {self.authorities[0].location}: "
                "give it one, or add its own key to that file"
            )
        return False

    def remember(self, file: Path, key_type: str, key: str) -> None:
        """Appends the key of a new host to `file`."""
        try:
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            lacks_final_newline = file.exists() and file.read_bytes()[-1:] not in (b"", b"\n")
            with file.open("a", encoding="utf-8") as known:
                known.write("\n" * lacks_final_newline + f"{self.name} {key_type} {key}\n")
        except OSError as error:
            raise HostKeyRefused(f"cannot add the host key of {self.name} to {file}: {error.strerror}") from None

    def _signer_of(self, text: str) -> str | None:
        """Returns the base64 key that signed the certificate, or None if it is not valid for this host today."""
        with contextlib.suppress(ValueError, InvalidSignature, UnsupportedAlgorithm):
            certificate = serialization.load_ssh_public_identity(text.encode())
            if (
                isinstance(certificate, SSHCertificate)
                and certificate.type == SSHCertificateType.HOST
                and certificate.valid_after <= time.time() < certificate.valid_before
                and not certificate.critical_options
                and any(_matches_pattern(name.decode(), self._host) for name in certificate.valid_principals)
            ):
                certificate.verify_cert_signature()
                signer = certificate.signature_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)
                return signer.decode().split()[1]
        return None


def _parse_known_hosts(file: Path) -> Iterator[tuple[str, KnownHostsLine]]:
    """Yields each line's host patterns and the rest of the line. Fields that a line lacks are empty."""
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
            yield names, KnownHostsLine(marker, key_type, key, f"{file}, line {number}")


def _matches(names: str, name: str) -> bool:
    """Whether a line applies to a host. `names` is one hashed name, or a list of patterns in which `!` negates."""
    if names.startswith("|1|"):
        with contextlib.suppress(ValueError):
            salt, digest = map(base64.b64decode, names.split("|")[2:])
            return hmac.digest(salt, name.encode(), "sha1") == digest
        return False
    matching = [pattern for pattern in names.split(",") if _matches_pattern(pattern.removeprefix("!"), name)]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)


def _matches_pattern(pattern: str, name: str) -> bool:
    # Unlike in fnmatch, brackets are literal, as in [host]:2222.
    return fnmatch.fnmatchcase(name, pattern.lower().replace("[", "[[]"))


@contextlib.contextmanager
def checking_host_keys() -> Iterator[None]:
    """Makes pyinfra use `CheckingClient` within the block.

    Its modules are patched because it has no hook for this, and creates the clients for jump hosts internally.
    """
    with mock.patch.object(ssh, "SSHClient", CheckingClient), mock.patch.object(stock, "SSHClient", CheckingClient):
        yield


class CheckingClient(stock.SSHClient):
    """pyinfra's SSH client, but Paramiko gets no known_hosts file, so it asks `_KnownHostsPolicy` about every key."""

    def connect(self, hostname: str, **options: Any) -> None:  # type: ignore[override]
        self._chosen_file = options.pop("_pyinfra_ssh_known_hosts_file", None)
        super().connect(hostname, **options)  # type: ignore[no-untyped-call]

    def parse_config(self, alias: str, given: dict[str, Any], **options: Any) -> Any:  # type: ignore[override]
        """Resolves a host as pyinfra does, then replaces the host key policy and the list of known_hosts files."""
        parse: Any = super().parse_config
        host, settings, forward_agent, new_host_policy, user_files, *rest = parse(alias, given, **options)
        user_config = stock.get_ssh_config(options.get("ssh_config_file"))
        host_config = user_config.lookup(alias) if user_config else {}
        own_files = [self._chosen_file] if self._chosen_file else user_files
        system_files = host_config.get("globalknownhostsfile", SYSTEM_FILES).split()
        files = [Path(file).expanduser() for file in (*own_files, *system_files)]
        if "hostkeyalias" in host_config:
            known = KnownHost(files, host_config["hostkeyalias"])
        else:
            known = KnownHost(files, host, int(given.get("port") or settings["port"]))
        settings["transport_factory"] = functools.partial(_transport, known)
        return host, settings, forward_agent, _KnownHostsPolicy(known, files[0], new_host_policy), (), *rest


def _transport(known: KnownHost, *arguments: Any, **options: Any) -> Transport:
    """Makes a transport that prefers the key types on file, since a host has several keys but presents only one."""
    transport = Transport(*arguments, **options)
    security = transport.get_security_options()
    on_file = {entry.key_type for entry in known.keys}
    plain = sorted(security.key_types, key=lambda kind: ("ssh-rsa" if kind in _RSA_ALGORITHMS else kind) not in on_file)
    certified = [f"{kind}-cert-v01@openssh.com" for kind in plain] if known.authorities else []
    security.key_types = [*certified, *plain]
    return transport


class _KnownHostsPolicy(MissingHostKeyPolicy):
    """Accepts a key that `known` recognises. A new host is left to `new_host_policy`, and remembered in `file`."""

    def __init__(self, known: KnownHost, file: Path, new_host_policy: MissingHostKeyPolicy) -> None:
        self._known = known
        self._file = file
        self._new_host_policy = new_host_policy

    def missing_host_key(self, client: Any, hostname: str, key: PKey) -> None:
        blob = key.public_blob
        certificate = f"{blob.key_type} {base64.b64encode(blob.key_blob).decode()}" if blob else None
        if self._known.recognises(key.get_base64(), certificate):
            return
        if isinstance(self._new_host_policy, stock.StrictPolicy):
            raise HostKeyRefused(f"{self._file} has no host key of {self._known.name}, and new ones are not accepted")
        if not isinstance(self._new_host_policy, stock.AcceptNewPolicy):
            # Only a jump host has another policy. It comes from ~/.ssh/config, and may ask the user.
            self._new_host_policy.missing_host_key(client, hostname, key)
        self._known.remember(self._file, key.get_name(), key.get_base64())
