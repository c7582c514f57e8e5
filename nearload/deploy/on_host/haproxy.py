"""Configures and reloads nearload-haproxy.service, on the host of a site whose data plane is HAProxy."""

import contextlib
import socket
import tempfile
import time
from pathlib import Path

from .layout import CONFIG, CURRENT, HAPROXY, HAPROXY_CONFIG, HAPROXY_SOCKET, HEADER
from .system import POLL_S, RESPONSE_TIMEOUT_S, StepFailure, run, systemctl


def generate_config(command: Path, config: Path) -> str:
    """Returns the HAProxy configuration that the nearload at `command` prints, once `haproxy -c` has accepted it."""
    text = HEADER + run(command, "haproxy-config", "--config", config).stdout
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="haproxy-", suffix=".cfg") as draft:
        draft.write(text)
        draft.flush()
        _check(Path(draft.name))
    return text


def reload(timeout_s: float) -> None:
    """Reloads HAProxy, and waits until a new worker process has taken over.

    systemd's result is not enough: when a reload fails, as on a port that is taken, the old worker carries on and
    systemd reports success.
    """
    _check(HAPROXY_CONFIG)
    old = _worker_pid()
    deadline = time.monotonic() + timeout_s
    systemctl("reload", HAPROXY)
    while _worker_pid() in (old, None):
        if time.monotonic() > deadline:
            raise StepFailure(f"HAProxy did not take its new configuration in {timeout_s:g} s")
        time.sleep(POLL_S)


def reload_cas(timeout_s: float) -> None:
    """Makes the running HAProxy load a changed bundle of CAs."""
    # `haproxy-config` is run for its side effect: it rewrites the .anchors file of issuing CAs, if the site needs
    # one. It may fail, because the site may not have its new certificate yet.
    with contextlib.suppress(OSError):
        run(CURRENT / "bin/nearload", "haproxy-config", "--config", CONFIG, check=False)
    reload(timeout_s)


def _check(path: Path) -> None:
    run("haproxy", "-c", "-f", path)


def _worker_pid() -> bytes | None:
    """Returns the "Pid:" line that HAProxy's runtime API shows, or None if the API does not respond."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as runtime:
        runtime.settimeout(RESPONSE_TIMEOUT_S)
        runtime.connect(str(HAPROXY_SOCKET))
        runtime.sendall(b"show info\n")
        with runtime.makefile("rb") as lines:
            return next((line for line in lines if line.startswith(b"Pid:")), None)
    return None
