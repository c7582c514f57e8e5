"""The entry point of the program that runs on a host, and the switch from one version to another.

`host.py` runs it over SSH as `python on_host.pyz STEP`. A step reads its arguments as a JSON object from standard
input, and prints its result as JSON. If it fails, it exits with a message for the user.

A *version* is a release together with the text of the config and unit files. A switch and a rollback are the same
operation, `_activate`, given the new version or the old one.
"""

import fcntl
import grp
import json
import os
import re
import shutil
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from . import daemon, haproxy, layout, venvs
from .daemon import Baseline
from .layout import CONFIG, CURRENT, FILES, HAPROXY, PREVIOUS, RELEASES, SERVICE, SOCKET, UNITS, USER, Version
from .system import LOG_LINES, StepFailure, is_active, read, run, systemctl, write


def gather_facts() -> layout.HostFacts:
    files = layout.TLS_FOLDER.iterdir() if layout.TLS_FOLDER.is_dir() else ()
    running = is_active(SERVICE)
    return layout.HostFacts(
        version=_installed(),
        releases=venvs.usable(),
        tls_files={path.name: read(path) if path.suffix == ".pem" else "" for path in files},
        running=running,
        port_is_held=is_active(SOCKET) or is_active(HAPROXY),
        enabled=systemctl("is-enabled", SERVICE, check=False),
        draining=running and daemon.is_drained(),
    )


def check(wanted: Version, with_haproxy: bool) -> str:
    """Has the new release validate the new config, as the daemon's user. Returns HAProxy's configuration, if any."""
    command = RELEASES / wanted["release"] / "bin/nearload"
    with _on_disk(wanted["config"]) as path:
        if (result := run("runuser", "-u", USER, "--", command, "check", "--config", path, check=False)).returncode:
            raise StepFailure(f"checking the config: {result.stderr.strip()}")
        return haproxy.generate_config(command, path) if with_haproxy else ""


@contextmanager
def _on_disk(config: str) -> Iterator[Path]:
    """Yields the path of a file with this config. It is beside the real one, so that relative paths resolve alike."""
    if config == read(CONFIG):
        yield CONFIG
        return
    draft = CONFIG.with_name("next.toml")
    write(draft, config, 0o640, grp.getgrnam(USER).gr_gid)
    try:
        yield draft
    finally:
        draft.unlink()


def switch(wanted: Version, drain_s: float, ready_s: float) -> None:
    """Activates the wanted version, and deletes all releases but the new one and the one before it.

    If that fails, a site that was running is rolled back, and one that was not is left stopped.
    """
    before = _installed()
    baseline = Baseline.now()
    was_running = is_active(SERVICE)
    if was_running:
        daemon.check_backends(before["config"], wanted["config"])
    write(PREVIOUS, json.dumps(before), 0o600)
    try:
        _activate(wanted, baseline, drain_s, ready_s)
    except (StepFailure, OSError) as failure:
        run("journalctl", "--sync", check=False)  # the journal may not have stored the daemon's last lines yet
        units = (f"--unit={unit}" for unit in (SERVICE, SOCKET, HAPROXY))
        log = run("journalctl", *units, f"--lines={LOG_LINES}", "--output=cat", "--quiet", check=False).stdout
        if was_running:
            outcome = _roll_back(before, baseline, drain_s, ready_s)
        else:
            stop()
            outcome = "the service is stopped"
        raise StepFailure(f"{failure}; {outcome}. The log of the failed start ends:\n{log}") from None
    for release in RELEASES.iterdir():
        if release.name not in (wanted["release"], before["release"]):
            shutil.rmtree(release, ignore_errors=True)


def revert(drain_s: float, ready_s: float) -> None:
    """Undoes the latest switch."""
    _activate(json.loads(read(PREVIOUS)), Baseline.now(), drain_s, ready_s)


def stop(drain_s: float = 0) -> None:
    """Drains the site, then stops and disables it. The socket goes first, or a connection would restart the daemon."""
    daemon.drain(drain_s)
    systemctl("disable", SERVICE, check=False)
    for unit in (SOCKET, SERVICE, HAPROXY):
        _stop(unit)


def _roll_back(before: Version, baseline: Baseline, drain_s: float, ready_s: float) -> str:
    """Activates the former version, and returns the words that tell the user how that went."""
    try:
        _activate(before, baseline, drain_s, ready_s)
    except (StepFailure, OSError) as failure:
        return f"THE ROLLBACK FAILED TOO: {failure}"
    return "rolled back"


def _activate(version: Version, baseline: Baseline, drain_s: float, ready_s: float) -> None:
    """Drains the site, installs the version's files, restarts the daemon and waits until it is ready.

    The users' port belongs to HAProxy, to the socket unit, or else to the daemon itself. The first two keep it open
    throughout, unless its owner or the socket unit changes.
    """
    before = _installed()
    port_owner = HAPROXY if version["haproxy"] else SOCKET if version["socket"] else None
    port_stays_open = port_owner and is_active(port_owner) and before["socket"] == version["socket"]
    daemon.drain(drain_s)
    if not port_stays_open:
        _stop(SOCKET)  # the daemon keeps serving, on its own copy of the listening socket
    # The files are written before the old daemon stops, so that nothing starts a new one on half of them.
    _write_files(version, before)
    if not port_stays_open:
        _stop(SERVICE)
        _stop(HAPROXY)
        if port_owner and not systemctl("start", port_owner, check=False):
            cause = bind_error(version["socket"]) if port_owner == SOCKET else None
            raise StepFailure(f"{port_owner} did not start" + (f": {cause}" if cause else ""))
    elif version["haproxy"] != before["haproxy"]:
        haproxy.reload(ready_s)
    if not systemctl("restart", SERVICE, check=False):
        raise StepFailure("the daemon exited")
    daemon.await_ready(baseline, ready_s, steers_haproxy=port_owner == HAPROXY)
    if not systemctl("is-enabled", SERVICE, check=False):
        systemctl("enable", SERVICE)


def bind_error(socket_unit: str) -> str | None:
    """Binds the address in a socket unit's text as systemd would. Returns why that fails, or None if it does not.

    systemd logs the cause too, but the journal does not always file that line under the unit.
    """
    address = re.findall(r"^ListenStream=(.*)", socket_unit, re.MULTILINE)[0]
    host, _, port = address.rpartition(":")
    try:
        family, *_, target = socket.getaddrinfo(host.strip("[]"), port, flags=socket.AI_NUMERICHOST)[0]
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # connections in TIME_WAIT are no obstacle
            if family == socket.AF_INET6:
                probe.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)  # the unit has BindIPv6Only=both
            probe.bind(target)
    except OSError as error:
        return f"cannot listen on {address}: {error.strerror}"
    return None


def _write_files(version: Version, before: Version) -> None:
    """Writes or deletes the files that differ from `before`, and points CURRENT at the version's release."""
    changed = {part: path for part, path in FILES.items() if version[part] != before[part]}
    for part, path in changed.items():
        if not version[part]:
            if path.parent == UNITS:
                _stop(path.name)  # without the file, systemd would no longer know how to stop it gracefully
            path.unlink()
        elif path.parent == UNITS:
            write(path, version[part], 0o644)
        else:
            write(path, version[part], 0o640, grp.getgrnam(USER).gr_gid)
    link = CURRENT.with_suffix(".new")
    link.unlink(missing_ok=True)
    link.symlink_to(RELEASES / version["release"])
    link.replace(CURRENT)
    if any(path.parent == UNITS for path in changed.values()):
        systemctl("daemon-reload")


def _stop(unit: str) -> None:
    if (UNITS / unit).exists():
        systemctl("stop", unit)
        systemctl("reset-failed", unit, check=False)


def _installed() -> Version:
    """Returns the version that is on the host now."""
    texts = {part: read(path) for part, path in FILES.items()}
    return cast(Version, {"release": CURRENT.resolve().name if CURRENT.exists() else ""} | texts)


def main() -> None:
    """Runs the step that the command line names, under a lock that keeps other deployments off this host."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a step runs to its end even if the SSH session closes
    arguments = json.load(sys.stdin)
    known: list[Any] = [gather_facts, venvs.install, check, switch, revert, stop, haproxy.reload_cas]
    steps = {step.__name__: step for step in known}
    try:
        if layout.HOME.is_dir():
            fcntl.flock(os.open(layout.HOME, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        print(json.dumps(steps[sys.argv[1]](**arguments)))
    except BlockingIOError:
        sys.exit("another deployment is at work on this host")
    except (StepFailure, OSError) as failure:
        sys.exit(str(failure))
