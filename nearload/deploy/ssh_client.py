"""pyinfra's SSH client, with host keys judged by `known_hosts.py`."""

import base64
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from paramiko import MissingHostKeyPolicy, PKey, Transport
from pyinfra.connectors import ssh
from pyinfra.connectors.sshuserclient import client as stock

from nearload.deploy.known_hosts import HostKeyRefused, KnownHost

SYSTEM_FILES = "/etc/ssh/ssh_known_hosts /etc/ssh/ssh_known_hosts2"
_RSA = ("rsa-sha2-512", "rsa-sha2-256", "ssh-rsa")  # all prove a key of the type ssh-rsa


@contextmanager
def checking_host_keys() -> Iterator[None]:
    """pyinfra has no hook for this, and makes the clients of jump hosts by itself."""
    with mock.patch.object(ssh, "SSHClient", CheckingClient), mock.patch.object(stock, "SSHClient", CheckingClient):
        yield


class CheckingClient(stock.SSHClient):
    """Paramiko is given no known host, so it asks `_Judge` about every key."""

    def connect(self, hostname: str, **options: Any) -> None:  # type: ignore[override]
        self._chosen_file = options.pop("_pyinfra_ssh_known_hosts_file", None)
        super().connect(hostname, **options)  # type: ignore[no-untyped-call]

    def parse_config(self, alias: str, given: dict[str, Any], **options: Any) -> Any:  # type: ignore[override]
        parse: Any = super().parse_config
        host, settings, forward_agent, when_new, user_files, *rest = parse(alias, given, **options)
        user_config = stock.get_ssh_config(options.get("ssh_config_file"))
        written = user_config.lookup(alias) if user_config else {}
        own = [self._chosen_file] if self._chosen_file else user_files
        files = [Path(file).expanduser() for file in (*own, *written.get("globalknownhostsfile", SYSTEM_FILES).split())]
        if "hostkeyalias" in written:
            known = KnownHost(files, written["hostkeyalias"])
        else:
            known = KnownHost(files, host, int(given.get("port") or settings["port"]))
        settings["transport_factory"] = functools.partial(_transport, known)
        return host, settings, forward_agent, _Judge(known, files[0], when_new), (), *rest


def _transport(known: KnownHost, *arguments: Any, **options: Any) -> Transport:
    """A host has keys of several types, and must be asked for one that can be recognised."""
    transport = Transport(*arguments, **options)
    security = transport.get_security_options()
    on_file = {entry.key_type for entry in known.keys}
    plain = sorted(security.key_types, key=lambda kind: ("ssh-rsa" if kind in _RSA else kind) not in on_file)
    certified = [f"{kind}-cert-v01@openssh.com" for kind in plain] if known.authorities else []
    security.key_types = [*certified, *plain]
    return transport


class _Judge(MissingHostKeyPolicy):
    def __init__(self, known: KnownHost, file: Path, when_new: MissingHostKeyPolicy) -> None:
        self._known, self._file, self._when_new = known, file, when_new

    def missing_host_key(self, client: Any, hostname: str, key: PKey) -> None:
        blob = key.public_blob
        certificate = f"{blob.key_type} {base64.b64encode(blob.key_blob).decode()}" if blob else None
        if self._known.recognises(key.get_base64(), certificate):
            return
        if isinstance(self._when_new, stock.StrictPolicy):
            raise HostKeyRefused(f"{self._file} has no host key of {self._known.name}, and new ones are not accepted")
        if not isinstance(self._when_new, stock.AcceptNewPolicy):
            self._when_new.missing_host_key(client, hostname, key)  # a jump host, for which the user may be asked
        self._known.remember(self._file, key.get_name(), key.get_base64())
