"""Each step takes its arguments as a JSON object on standard input, and prints its result as JSON."""

import fcntl
import grp
import json
import os
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from . import daemon, haproxy, venvs
from .daemon import Baseline
from .layout import (
    CONFIG,
    CURRENT,
    FILES,
    HAPROXY,
    HOME,
    PREVIOUS,
    RELEASES,
    SERVICE,
    SOCKET,
    TLS_FOLDER,
    UNITS,
    USER,
    HostFacts,
    Version,
)
from .system import LOG_LINES, StepFailure, is_active, read, run, systemctl, write


def gather_facts() -> HostFacts:
    files = TLS_FOLDER.iterdir() if TLS_FOLDER.is_dir() else ()
    running = is_active(SERVICE)
    return HostFacts(
        version=_installed(),
        releases=venvs.usable(),
        tls_files={path.name: read(path) if path.suffix == ".pem" else "" for path in files},
        running=running,
        port_is_held=is_active(SOCKET) or is_active(HAPROXY),
        enabled=systemctl("is-enabled", SERVICE, check=False),
        draining=running and daemon.is_drained(),
    )


def check(release: str, config: str, with_haproxy: bool) -> str:
    """The new release reads the new config as the daemon's user. Returns HAProxy's configuration, if it is wanted."""
    command = RELEASES / release / "bin/nearload"
    with _on_disk(config) as path:
        if (result := run("runuser", "-u", USER, "--", command, "check", "--config", path, check=False)).returncode:
            raise StepFailure(f"checking the config: {result.stderr.strip()}")
        return haproxy.configuration(command, path) if with_haproxy else ""


@contextmanager
def _on_disk(config: str) -> Iterator[Path]:
    """In the folder from which its relative paths start."""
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
    before, baseline, was_running = _installed(), Baseline.now(), is_active(SERVICE)
    if was_running:
        daemon.check_backends(before["config"], wanted["config"])
    write(PREVIOUS, json.dumps(before), 0o600)
    try:
        _activate(wanted, baseline, drain_s, ready_s)
    except (StepFailure, OSError) as failure:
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
    """For good. The socket goes first, or its next connection would start the daemon again."""
    daemon.drain(drain_s)
    systemctl("disable", SERVICE, check=False)
    for unit in (SOCKET, SERVICE, HAPROXY):
        _stop(unit)


def _roll_back(before: Version, baseline: Baseline, drain_s: float, ready_s: float) -> str:
    try:
        _activate(before, baseline, drain_s, ready_s)
    except (StepFailure, OSError) as failure:
        return f"THE ROLLBACK FAILED TOO: {failure}"
    return "rolled back"


def _activate(version: Version, baseline: Baseline, drain_s: float, ready_s: float) -> None:
    """The socket unit or HAProxy holds the users' port throughout, unless the port has to change hands."""
    before = _installed()
    port_owner = HAPROXY if version["haproxy"] else SOCKET if version["socket"] else None
    port_stays_open = port_owner and is_active(port_owner) and before["socket"] == version["socket"]
    daemon.drain(drain_s)
    if not port_stays_open:
        _stop(SOCKET)  # the daemon serves on, from its own copy
    # While the old daemon runs, so that whatever starts the next one finds all of its files.
    _write_files(version, before)
    if not port_stays_open:
        _stop(SERVICE)
        _stop(HAPROXY)
        if port_owner and not systemctl("start", port_owner, check=False):
            # The journal does not always file the cause under the unit.
            raise StepFailure(f"{port_owner} did not start: its address may be in use, or not this host's")
    elif version["haproxy"] != before["haproxy"]:
        haproxy.reload(ready_s)
    if not systemctl("restart", SERVICE, check=False):
        raise StepFailure("the daemon exited")
    daemon.await_ready(baseline, ready_s, steers_haproxy=port_owner == HAPROXY)
    if not systemctl("is-enabled", SERVICE, check=False):
        systemctl("enable", SERVICE)


def _write_files(version: Version, before: Version) -> None:
    changed = {part: path for part, path in FILES.items() if version[part] != before[part]}
    for part, path in changed.items():
        if not version[part]:
            if path.parent == UNITS:
                _stop(path.name)  # systemd would forget how to stop it gently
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
    texts = {part: read(path) for part, path in FILES.items()}
    return cast(Version, {"release": CURRENT.resolve().name if CURRENT.exists() else ""} | texts)


def main() -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    arguments = json.load(sys.stdin)
    known: list[Any] = [gather_facts, venvs.install, check, switch, revert, stop, haproxy.reload_cas]
    steps = {step.__name__: step for step in known}
    try:
        if HOME.is_dir():
            fcntl.flock(os.open(HOME, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        print(json.dumps(steps[sys.argv[1]](**arguments)))
    except BlockingIOError:
        sys.exit("another deployment is at work on this host")
    except (StepFailure, OSError) as failure:
        sys.exit(str(failure))
