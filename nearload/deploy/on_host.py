"""The steps that run on a host, as root: `on_host.py survey`, `switch`, `revert` or `drain`.

A switch runs here from start to end, so that it completes or rolls back also when the SSH connection breaks. The file
is uploaded alone, and uses only the standard library, so that a broken release cannot break its own rollback.
"""

import contextlib
import fcntl
import grp
import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypedDict
from urllib.parse import urlsplit

SERVICE = USER = "nearload"
HOME = Path("/opt/nearload")
RELEASES, CURRENT, PREVIOUS = HOME / "releases", HOME / "current", HOME / "previous.json"
CONFIG = Path("/etc/nearload/nearload.toml")
TLS_FOLDER = CONFIG.with_name("tls")
UNIT = Path("/etc/systemd/system/nearload.service")
COMMAND = Path("/usr/local/bin/nearload")
COMPLETE = "complete"  # the file that marks a release as wholly installed
HEADER = "# Written by `nearload deploy`, which overwrites changes: edit the inventory instead.\n"

NOTICE_S = 2.0  # for peers to hear of a drain, and for a balancer in front to see /readyz fail
STEADY_S = 3.0
POLL_S = 0.2
ANSWER_TIMEOUT_S = 5.0
LOG_LINES = 8


class Version(TypedDict):
    """All that a switch changes, and a rollback restores."""

    release: str
    config: str
    unit: str


class Survey(TypedDict):
    version: Version
    releases: list[str]
    tls_files: dict[str, str]
    """Certificates by file name. A key is listed, but with no text."""
    running: bool
    enabled: bool
    draining: bool


class Failure(Exception):
    pass


@dataclass(frozen=True)
class Standing:
    """What worked before a switch, and so must work after it."""

    has_peer: bool = False
    has_backend: bool = False

    @classmethod
    def of(cls, status: dict[str, Any] | None) -> Self:
        if status is None:
            return cls()
        peers = (member for member in status["members"] if member["name"] != status["name"])
        reached = any(peer["state"] == "alive" and peer["rtt_ms"] is not None for peer in peers)
        return cls(reached, status["backend_health"] > 0)


def survey() -> Survey:
    files = TLS_FOLDER.iterdir() if TLS_FOLDER.is_dir() else ()
    running = _systemctl("is-active", SERVICE, check=False)
    return Survey(
        version=_installed(),
        releases=[path.parent.name for path in RELEASES.glob(f"*/{COMPLETE}")],
        tls_files={path.name: _read(path) if path.suffix == ".pem" else "" for path in files},
        running=running,
        enabled=_systemctl("is-enabled", SERVICE, check=False),
        draining=running and bool((_status() or {}).get("draining")),
    )


def switch(wanted: Version, drain_s: float, ready_s: float) -> None:
    before, standing = _installed(), Standing.of(_status())
    was_running = _systemctl("is-active", SERVICE, check=False)
    if was_running and _backend_accepts(before["config"]) and not _backend_accepts(wanted["config"]):
        raise Failure("no backend of the new config accepts a connection; the site was left as it was")
    _write(PREVIOUS, json.dumps(before), 0o600)
    try:
        _activate(wanted, standing, drain_s, ready_s)
    except (Failure, OSError) as failure:
        log = _run("journalctl", "--unit", SERVICE, "--lines", str(LOG_LINES), "--output", "cat", "--quiet").stdout
        if was_running:
            outcome = _roll_back(before, standing, drain_s, ready_s)
        else:
            _systemctl("disable", "--now", SERVICE, check=False)
            outcome = "the service is stopped"
        raise Failure(f"{failure}; {outcome}. The log of the failed start ends:\n{log}") from None
    for release in RELEASES.iterdir():
        if release.name not in (wanted["release"], before["release"]):
            shutil.rmtree(release, ignore_errors=True)


def revert(drain_s: float, ready_s: float) -> None:
    """Undoes the latest switch."""
    _activate(json.loads(PREVIOUS.read_text(encoding="utf-8")), Standing.of(_status()), drain_s, ready_s)


def drain(timeout_s: float) -> None:
    """A daemon that does not answer is not waited for: replacing it may be the very repair."""
    deadline = time.monotonic() + timeout_s
    if _ask("POST", "/drain")[0] == http.HTTPStatus.OK:
        time.sleep(min(NOTICE_S, timeout_s))
        while time.monotonic() < deadline and _busy(_status()):
            time.sleep(POLL_S)


def _busy(status: dict[str, Any] | None) -> bool:
    # Not `in_flight`, which never reaches 0 while its own users keep coming. Stopping waits for those.
    return status is not None and status["in_service"] + status["queued"] > 0


def _roll_back(before: Version, standing: Standing, drain_s: float, ready_s: float) -> str:
    try:
        _activate(before, standing, drain_s, ready_s)
    except (Failure, OSError) as failure:
        return f"THE ROLLBACK FAILED TOO: {failure}"
    return "rolled back"


def _activate(version: Version, standing: Standing, drain_s: float, ready_s: float) -> None:
    drain(drain_s)
    _systemctl("stop", SERVICE, check=UNIT.exists())
    _write(CONFIG, version["config"], 0o640, grp.getgrnam(USER).gr_gid)
    if _read(UNIT) != version["unit"]:
        _write(UNIT, version["unit"], 0o644)
        _systemctl("daemon-reload")
    link = CURRENT.with_suffix(".new")
    link.unlink(missing_ok=True)
    link.symlink_to(RELEASES / version["release"])
    link.replace(CURRENT)
    _systemctl("start", SERVICE)
    _await_ready(standing, ready_s)
    _systemctl("enable", SERVICE)


def _await_ready(standing: Standing, timeout_s: float) -> None:
    started = faulty_at = time.monotonic()
    process = _main_process()
    while time.monotonic() - faulty_at < STEADY_S:
        if process == "0" or _main_process() != process:
            raise Failure("the daemon exited")
        if fault := _fault(standing):
            faulty_at = time.monotonic()
            if faulty_at - started > timeout_s:
                raise Failure(f"not ready in {timeout_s:g} s: {fault}")
        time.sleep(POLL_S)


def _fault(before: Standing) -> str | None:
    code, reason = _ask("GET", "/readyz")
    if code != http.HTTPStatus.OK:
        return f"/readyz: {reason.strip()[:200]}"
    now = Standing.of(_status())
    if before.has_peer and not now.has_peer:
        return "it reaches no peer, as it did before"
    if before.has_backend and not now.has_backend:
        return "it has no healthy backend, as it had before"
    return None


def _backend_accepts(config: str) -> bool:
    for url in map(urlsplit, _settings(config).get("backend", {}).get("urls", ())):
        port = url.port or (443 if url.scheme == "https" else 80)
        with contextlib.suppress(OSError), socket.create_connection((url.hostname, port), ANSWER_TIMEOUT_S):
            return True
    return False


def _status() -> dict[str, Any] | None:
    code, body = _ask("GET", "/status")
    try:
        status = json.loads(body) if code == http.HTTPStatus.OK else None
    except ValueError:
        return None
    return status if isinstance(status, dict) and "members" in status else None


def _ask(method: str, path: str) -> tuple[int, str]:
    """The admin API's answer, or 0 and why there is none."""
    if not (settings := _settings(_read(CONFIG))):
        return 0, "there is no config"
    host, _, port = settings.get("admin_listen", "127.0.0.1:9090").strip().rpartition(":")
    host = {"0.0.0.0": "127.0.0.1", "[::]": "::1"}.get(host, host.strip("[]"))
    headers = {"Authorization": f"Bearer {settings.get('admin_token', '')}".encode()} if method == "POST" else {}
    try:
        with contextlib.closing(http.client.HTTPConnection(host, int(port), ANSWER_TIMEOUT_S)) as connection:
            connection.request(method, path, headers=headers)
            answer = connection.getresponse()
            return answer.status, answer.read().decode(errors="replace")
    except (OSError, ValueError, http.client.HTTPException) as error:
        return 0, str(error)


def _settings(config: str) -> dict[str, Any]:
    try:
        return tomllib.loads(config)
    except tomllib.TOMLDecodeError:
        return {}


def _installed() -> Version:
    return Version(release=CURRENT.resolve().name if CURRENT.exists() else "", config=_read(CONFIG), unit=_read(UNIT))


def _main_process() -> str:
    return _run("systemctl", "show", "--property", "MainPID", "--value", SERVICE).stdout.strip()


def _systemctl(*words: str, check: bool = True) -> bool:
    result = _run("systemctl", *words)
    if check and result.returncode:
        raise Failure(f"systemctl {' '.join(words)}: {result.stderr.strip()}")
    return result.returncode == 0


def _run(*words: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8", errors="replace")


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def _write(path: Path, text: str, mode: int, group: int = 0) -> None:
    draft = path.with_name(f".{path.name}.new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fchown(file.fileno(), 0, group)
        os.fchmod(file.fileno(), mode)
        os.fsync(file.fileno())
    draft.replace(path)


def main(step: str) -> None:
    """Takes the step's arguments as a JSON object on standard input, and prints its result as JSON."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    arguments = json.load(sys.stdin)
    steps: dict[str, Any] = {"survey": survey, "switch": switch, "revert": revert, "drain": drain}
    try:
        if HOME.is_dir():
            fcntl.flock(os.open(HOME, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        print(json.dumps(steps[step](**arguments)))
    except BlockingIOError:
        sys.exit("another deployment is at work on this host")
    except (Failure, OSError) as failure:
        sys.exit(str(failure))


if __name__ == "__main__":
    main(sys.argv[1])
