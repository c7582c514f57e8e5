"""The HAProxy that a deployment runs for a site."""

import contextlib
import socket
import tempfile
import time
from pathlib import Path

from .layout import CONFIG, CURRENT, HAPROXY, HAPROXY_CONFIG, HAPROXY_SOCKET, HEADER
from .system import POLL_S, RESPONSE_TIMEOUT_S, StepFailure, run, systemctl


def configuration(command: Path, config: Path) -> str:
    """What this nearload prints for this config, if the host's HAProxy accepts it."""
    text = HEADER + run(command, "haproxy-config", "--config", config).stdout
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="haproxy-", suffix=".cfg") as draft:
        draft.write(text)
        draft.flush()
        _check(Path(draft.name))
    return text


def reload(timeout_s: float) -> None:
    """After a failed reload, as when a port is taken, the old worker goes on and systemd reports success."""
    _check(HAPROXY_CONFIG)
    old, deadline = _worker(), time.monotonic() + timeout_s
    systemctl("reload", HAPROXY)
    while _worker() in (old, None):
        if time.monotonic() > deadline:
            raise StepFailure(f"HAProxy did not take its new configuration in {timeout_s:g} s")
        time.sleep(POLL_S)


def reload_cas(timeout_s: float) -> None:
    # Printing renews the file of issuers, where there is one. It fails while the site awaits a new certificate.
    with contextlib.suppress(OSError):
        run(CURRENT / "bin/nearload", "haproxy-config", "--config", CONFIG, check=False)
    reload(timeout_s)


def _check(path: Path) -> None:
    run("haproxy", "-c", "-f", path)


def _worker() -> bytes | None:
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as runtime:
        runtime.settimeout(RESPONSE_TIMEOUT_S)
        runtime.connect(str(HAPROXY_SOCKET))
        runtime.sendall(b"show info\n")
        with runtime.makefile("rb") as lines:
            return next((line for line in lines if line.startswith(b"Pid:")), None)
    return None
