"""The SSH layer of `nearload deploy`: commands, uploads and pyinfra operations on a host.

pyinfra normally plans all operations first and runs them later. Here each call runs at once and raises `HostFailure` if
it fails, because what a host needs next depends on the results so far.
"""

import io
import logging
import shlex
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from gevent.pool import Pool
from paramiko import SSHException
from pyinfra.api.command import StringCommand
from pyinfra.api.config import Config
from pyinfra.api.exceptions import PyinfraError
from pyinfra.api.host import Host
from pyinfra.api.inventory import Inventory as Hosts
from pyinfra.api.state import State
from pyinfra.context import ctx_host, ctx_state

from nearload.deploy.host_keys import HostKeyRefused, checking_host_keys
from nearload.deploy.inventory import Inventory

PARALLEL_HOSTS = 20
COMMAND_TIMEOUT_S = 1800  # long, since one command may install all dependencies or drain a site
KEEPALIVE_S = 15
ERROR_LINES = 30  # how many of a failed command's last lines go into the error message
_SSH_ERRORS = (PyinfraError, SSHException, OSError, EOFError)
Item = TypeVar("Item")


class HostFailure(Exception):
    """Something failed on one host. The message may span lines and quote the host's output, so it is untrusted."""


class Unreachable(HostFailure):
    """No SSH session could be opened: the host is down, its key was refused, or authentication failed."""


class Remote:
    """The SSH connection to one host. Commands and operations run as root, through sudo if necessary."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._sudo = False
        self._upload_folder: PurePosixPath | None = None

    def connect(self) -> None:
        try:
            self._host.connect(show_errors=False, raise_exceptions=True)
        except (HostKeyRefused, *_SSH_ERRORS) as error:
            raise Unreachable(str(error)) from None
        connector: Any = self._host.connector
        connector.client.get_transport().set_keepalive(KEEPALIVE_S)
        # Uploads hold secrets, and root runs some of them: no other user of the host may read or swap them.
        self._upload_folder = PurePosixPath(
            self.run("mktemp", "-d", "/var/tmp/nearload-deploy.XXXXXXXX").splitlines()[-1]
        )
        self._sudo = self.run("id", "-u").splitlines()[-1] != "0"
        if self._sudo:
            self._execute("sudo -n true", sudo=False, what="the SSH user must be root, or have sudo without a password")

    def close(self) -> None:
        if self._upload_folder:
            with suppress(HostFailure):
                self._execute(shlex.join(["rm", "-rf", str(self._upload_folder)]), sudo=False, what="rm")
        if self._host.connected:
            self._host.disconnect()

    def run(self, *words: object, stdin: str | None = None, what: str | None = None) -> str:
        """Runs a command and returns its output. An error message starts with `what`, or the program's name."""
        command = "umask 022 && " + shlex.join(map(str, words))
        return self._execute(command, sudo=self._sudo, stdin=stdin, what=str(words[0]) if what is None else what)

    def succeeds(self, *words: object) -> bool:
        """Whether a command exits with 0. Unlike a failed command, a broken connection raises."""
        return self._execute(shlex.join(map(str, words)) + " && echo yes || echo no", sudo=self._sudo).endswith("yes")

    def upload(self, name: str, content: bytes | Path) -> PurePosixPath:
        """Copies a file into a private folder, which `close` removes, and returns its path on the host."""
        assert self._upload_folder
        with self._failing_as(f"uploading {name}"):
            source = io.BytesIO(content) if isinstance(content, bytes) else str(content)
            self._host.put_file(source, str(self._upload_folder / name))
        return self._upload_folder / name

    def apply(self, operation: Callable[..., Any], **arguments: Any) -> None:
        """Runs one of pyinfra's idempotent operations, such as `files.directory`."""
        with self._failing_as(operation.__name__), ctx_host.use(self._host), _logged_errors(self._host) as errors:
            try:
                operation(_sudo=self._sudo, _timeout=COMMAND_TIMEOUT_S, **arguments)
            except PyinfraError as error:
                raise HostFailure(f"{operation.__name__}: " + ("\n".join(errors) or str(error))) from None

    def _execute(self, command: str, *, sudo: bool, stdin: str | None = None, what: str = "") -> str:
        with self._failing_as(what):
            succeeded, output = self._host.run_shell_command(
                StringCommand(command), _sudo=sudo, _stdin=stdin, _timeout=COMMAND_TIMEOUT_S
            )
        if not succeeded:
            text = "\n".join((output.stderr_lines or output.stdout_lines)[-ERROR_LINES:])
            raise HostFailure(": ".join(filter(None, (what, text or "no output; the connection may have broken"))))
        return str(output.stdout).strip()

    @staticmethod
    @contextmanager
    def _failing_as(what: str) -> Iterator[None]:
        """Turns an error of the SSH libraries into a `HostFailure` whose message starts with `what`."""
        try:
            yield
        except _SSH_ERRORS as error:
            raise HostFailure(f"{what or 'SSH'}: {str(error) or type(error).__name__}") from None


@contextmanager
def _logged_errors(host: Host) -> Iterator[deque[str]]:
    """Collects pyinfra's warnings and errors about one host, since only its log says why an operation failed."""
    lines: deque[str] = deque(maxlen=ERROR_LINES)

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if ctx_host.get() is host:  # type: ignore[no-untyped-call]
                lines.append(record.getMessage().removeprefix(host.print_prefix).strip())

    collector = Collector(logging.WARNING)
    log = logging.getLogger("pyinfra")
    log.addHandler(collector)
    try:
        yield lines
    finally:
        log.removeHandler(collector)


@contextmanager
def remotes(inventory: Inventory, names: list[str]) -> Iterator[dict[str, Remote]]:
    """Yields a `Remote` for each of the named sites, not yet connected, and closes them all afterwards."""
    # Without a handler, Python would print these libraries' errors on top of the final report.
    for library in ("pyinfra", "paramiko"):
        logging.getLogger(library).addHandler(logging.NullHandler())
    # pyinfra gives meaning to "@" and "/" in a host's name, so a site's name cannot serve as one.
    entries = [(f"site-{number}", _ssh_data(inventory, name)) for number, name in enumerate(names)]
    hosts = Hosts((entries, {}))  # type: ignore[no-untyped-call]
    state = State(hosts, Config(), check_for_changes=False)  # type: ignore[no-untyped-call]
    state.is_executing = True  # operations then run when they are called, and are not queued
    by_site = {name: Remote(hosts.get_host(f"site-{number}")) for number, name in enumerate(names)}
    with ctx_state.use(state), checking_host_keys():
        try:
            yield by_site
        finally:
            in_parallel(Remote.close, by_site.values())


def in_parallel(action: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Calls `action` on every item, in at most PARALLEL_HOSTS greenlets, and waits for all of them."""
    pool = Pool(PARALLEL_HOSTS)
    try:
        pool.map(action, items)
    finally:
        pool.kill()


def _ssh_data(inventory: Inventory, name: str) -> dict[str, Any]:
    """Returns a site's SSH options as pyinfra's host data."""
    ssh = inventory.ssh_of(name)
    data = {
        "ssh_hostname": inventory.sites[name].host,
        "ssh_user": ssh.user,
        "ssh_port": ssh.port,
        "ssh_key": ssh.key and str(ssh.key),
        "ssh_known_hosts_file": ssh.known_hosts and str(ssh.known_hosts),
        "ssh_strict_host_key_checking": "accept-new" if ssh.accept_new_host_keys else "yes",
        "ssh_paramiko_connect_kwargs": {"timeout": ssh.timeout_s, "banner_timeout": ssh.timeout_s},
    }
    return {key: value for key, value in data.items() if value is not None}
