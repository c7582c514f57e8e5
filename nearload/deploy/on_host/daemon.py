"""The daemon, of this release or an earlier one, as its admin API and its config show it."""

import contextlib
import http.client
import json
import socket
import time
import tomllib
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import urlsplit

from .layout import CONFIG, SERVICE
from .system import POLL_S, RESPONSE_TIMEOUT_S, StepFailure, read, run

DRAIN_NOTICE_S = 2.0  # for peers to hear of a drain, and for a balancer in front to see /readyz fail
STEADY_S = 3.0
DEFAULT_SERVICE = "default"


@dataclass(frozen=True)
class Baseline:
    """What worked before a switch, and so must work after it."""

    has_peer: bool = False
    healthy: frozenset[str] = frozenset()
    """The services that have a healthy backend here."""

    @classmethod
    def now(cls) -> Self:
        if (found := status()) is None:
            return cls()
        peers = (member for member in found["members"] if member["name"] != found["name"])
        reached = any(peer["state"] == "alive" and peer["rtt_ms"] is not None for peer in peers)
        return cls(reached, frozenset(name for name, each in _by_service(found).items() if each["backend_health"]))


def drain(timeout_s: float) -> None:
    """A daemon that does not answer is not waited for: replacing it may be the very repair."""
    deadline = time.monotonic() + timeout_s
    if admin_request("POST", "/drain")[0] == http.HTTPStatus.OK:
        time.sleep(min(DRAIN_NOTICE_S, timeout_s))
        while time.monotonic() < deadline and _busy(status()):
            time.sleep(POLL_S)


def is_drained() -> bool:
    """Wholly, or in one of its services."""
    return any(each.get("draining") for each in _by_service(status() or {}).values())


def _busy(found: dict[str, Any] | None) -> bool:
    # Not `in_flight`, which never reaches 0 while its own users keep coming. Stopping waits for those.
    return found is not None and any(each["in_service"] + each["queued"] for each in _by_service(found).values())


def await_ready(before: Baseline, timeout_s: float, steers_haproxy: bool) -> None:
    started = last_problem_at = time.monotonic()
    process = _main_process()
    while time.monotonic() - last_problem_at < STEADY_S:
        if process == "0" or _main_process() != process:
            raise StepFailure("the daemon exited")
        if problem := (steers_haproxy and _haproxy_problem()) or _readiness_problem(before):
            last_problem_at = time.monotonic()
            if last_problem_at - started > timeout_s:
                raise StepFailure(f"not ready in {timeout_s:g} s: {problem}")
        time.sleep(POLL_S)


def _readiness_problem(before: Baseline) -> str | None:
    code, reason = admin_request("GET", "/readyz")
    if code != http.HTTPStatus.OK:
        return f"/readyz: {reason.strip()[:200]}"
    now = Baseline.now()
    if before.has_peer and not now.has_peer:
        return "it reaches no peer, as it did before"
    for service in sorted((before.healthy - now.healthy) & _backends_of(read(CONFIG)).keys()):
        return f"it has no healthy backend{_for_service(service)}, as it had before"
    return None


def _haproxy_problem() -> str | None:
    lines = admin_request("GET", "/metrics")[1].splitlines()
    steered = any(line.startswith("nearload_haproxy_up{") and line.endswith(" 1.0") for line in lines)
    return None if steered else "the daemon does not reach HAProxy"


def check_backends(old_config: str, new_config: str) -> None:
    old = _backends_of(old_config)
    for service, urls in _backends_of(new_config).items():
        if not any(map(_accepts, urls)) and any(map(_accepts, old.get(service, ()))):
            raise StepFailure(
                f"no backend of the new config{_for_service(service)} accepts a connection; the site was left as it was"
            )


def _for_service(service: str) -> str:
    return "" if service == DEFAULT_SERVICE else f" for the service {service}"


def _backends_of(config: str) -> dict[str, list[str]]:
    """By service, without those that this site only sends."""
    tables = _by_service(_settings(config)).items()
    return {name: urls for name, table in tables if (urls := table.get("backend", {}).get("urls"))}


def _by_service(table: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """In the config and in the status alike, the default service is at the top."""
    return {DEFAULT_SERVICE: table, **table.get("services", {})}


def _accepts(text: str) -> bool:
    url = urlsplit(text.strip())
    with contextlib.suppress(OSError):
        if url.scheme == "unix":
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(RESPONSE_TIMEOUT_S)
                probe.connect(text.strip().partition(":")[2].removeprefix("//"))
        else:
            port = url.port or (443 if url.scheme == "https" else 80)
            socket.create_connection((url.hostname, port), RESPONSE_TIMEOUT_S).close()
        return True
    return False


def status() -> dict[str, Any] | None:
    code, body = admin_request("GET", "/status")
    try:
        found = json.loads(body) if code == http.HTTPStatus.OK else None
    except ValueError:
        return None
    return found if isinstance(found, dict) and "members" in found else None


def admin_request(method: str, path: str) -> tuple[int, str]:
    """The admin API's answer, or 0 and why there is none."""
    if not (settings := _settings(read(CONFIG))):
        return 0, "there is no config"
    host, _, port = settings.get("admin_listen", "127.0.0.1:9090").strip().rpartition(":")
    host = {"0.0.0.0": "127.0.0.1", "[::]": "::1"}.get(host, host.strip("[]"))
    headers = {"Authorization": f"Bearer {settings.get('admin_token', '')}".encode()} if method == "POST" else {}
    try:
        with contextlib.closing(http.client.HTTPConnection(host, int(port), RESPONSE_TIMEOUT_S)) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode(errors="replace")
    except (OSError, ValueError, http.client.HTTPException) as error:
        return 0, str(error)


def _settings(config: str) -> dict[str, Any]:
    try:
        return tomllib.loads(config)
    except tomllib.TOMLDecodeError:
        return {}


def _main_process() -> str:
    return run("systemctl", "show", "--property", "MainPID", "--value", SERVICE, check=False).stdout.strip()
