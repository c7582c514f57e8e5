"""Drains the local daemon and checks its health through its admin API, before and after `steps.py` restarts it.

The daemon may be of any release, so keys that 0.1 lacks, such as `services`, are optional in its status and config.
"""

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
STEADY_S = 3.0  # how long a restarted daemon must stay ready without a break
DEFAULT_SERVICE = "default"


@dataclass(frozen=True)
class Baseline:
    """What worked before a switch, and so must work again after it."""

    has_peer: bool = False
    """Whether the daemon sees a live peer and has measured the round trip to it."""
    healthy: frozenset[str] = frozenset()
    """The services that have a healthy backend here."""

    @classmethod
    def now(cls) -> Self:
        if (status := read_status()) is None:
            return cls()
        peers = (member for member in status["members"] if member["name"] != status["name"])
        has_peer = any(peer["state"] == "alive" and peer["rtt_ms"] is not None for peer in peers)
        return cls(has_peer, frozenset(name for name, each in _by_service(status).items() if each["backend_health"]))


def drain(timeout_s: float) -> None:
    """Takes the site's backends out of service, and waits until they are idle or the timeout has passed.

    A daemon that does not respond is not waited for, since replacing it may be the very repair.
    """
    deadline = time.monotonic() + timeout_s
    if admin_request("POST", "/drain")[0] == http.HTTPStatus.OK:
        time.sleep(min(DRAIN_NOTICE_S, timeout_s))
        while time.monotonic() < deadline and _busy(read_status()):
            time.sleep(POLL_S)


def is_drained() -> bool:
    """Whether the operator has drained the site, or any one of its services."""
    return any(each.get("draining") for each in _by_service(read_status() or {}).values())


def _busy(status: dict[str, Any] | None) -> bool:
    # The status key `in_flight` will not do. It also counts requests relayed to peers, so it never reaches 0 while the
    # site has users. The daemon finishes those requests when it is stopped.
    return status is not None and any(each["in_service"] + each["queued"] for each in _by_service(status).values())


def await_ready(before: Baseline, timeout_s: float, steers_haproxy: bool) -> None:
    """Waits until the daemon has been ready, and no worse than `before`, for STEADY_S. Raises if it never is."""
    started = last_problem_at = time.monotonic()
    pid = _main_pid()
    while time.monotonic() - last_problem_at < STEADY_S:
        if pid == "0" or _main_pid() != pid:
            raise StepFailure("the daemon exited")
        if problem := (steers_haproxy and _haproxy_problem()) or _readiness_problem(before):
            last_problem_at = time.monotonic()
            if last_problem_at - started > timeout_s:
                raise StepFailure(f"not ready in {timeout_s:g} s: {problem}")
        time.sleep(POLL_S)


def _readiness_problem(before: Baseline) -> str | None:
    """Says why the daemon does not count as ready, or returns None if it does."""
    code, reason = admin_request("GET", "/readyz")
    if code != http.HTTPStatus.OK:
        return f"/readyz: {reason.strip()[:200]}"
    now = Baseline.now()
    if before.has_peer and not now.has_peer:
        return "it reaches no peer, as it did before"
    # A service whose backend the new config removes is not expected to have a healthy one.
    for service in sorted((before.healthy - now.healthy) & _backends_of(read(CONFIG)).keys()):
        return f"it has no healthy backend{_for_service(service)}, as it had before"
    return None


def _haproxy_problem() -> str | None:
    """Returns a message unless the daemon's metrics show that it reaches HAProxy's runtime API."""
    lines = admin_request("GET", "/metrics")[1].splitlines()
    steered = any(line.startswith("nearload_haproxy_up{") and line.endswith(" 1.0") for line in lines)
    return None if steered else "the daemon does not reach HAProxy"


def check_backends(old_config: str, new_config: str) -> None:
    """Raises if a service has a backend that accepts connections under the old config, but none under the new."""
    old = _backends_of(old_config)
    for service, urls in _backends_of(new_config).items():
        if not any(map(_accepts, urls)) and any(map(_accepts, old.get(service, ()))):
            raise StepFailure(
                f"no backend of the new config{_for_service(service)} accepts a connection; the site was left as it was"
            )


def _for_service(service: str) -> str:
    return "" if service == DEFAULT_SERVICE else f" for the service {service}"


def _backends_of(config: str) -> dict[str, list[str]]:
    """Returns the backend URLs of each service that has any at this site."""
    tables = _by_service(_parse_config(config)).items()
    return {name: urls for name, table in tables if (urls := table.get("backend", {}).get("urls"))}


def _by_service(table: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Splits a config or a status by service. In both, the default service's keys are at the top level."""
    return {DEFAULT_SERVICE: table, **table.get("services", {})}


def _accepts(text: str) -> bool:
    """Whether the backend at this URL accepts a connection."""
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


def read_status() -> dict[str, Any] | None:
    """Returns the daemon's /status, or None if no nearload responds with one."""
    code, body = admin_request("GET", "/status")
    try:
        status = json.loads(body) if code == http.HTTPStatus.OK else None
    except ValueError:
        return None
    return status if isinstance(status, dict) and "members" in status else None


def admin_request(method: str, path: str) -> tuple[int, str]:
    """Returns the status code and body of the admin API's response, or 0 and the reason why there is none."""
    if not (settings := _parse_config(read(CONFIG))):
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


def _parse_config(config: str) -> dict[str, Any]:
    try:
        return tomllib.loads(config)
    except tomllib.TOMLDecodeError:
        return {}


def _main_pid() -> str:
    """Returns the daemon's process id, which systemd gives as "0" when it is not running."""
    return run("systemctl", "show", "--property", "MainPID", "--value", SERVICE, check=False).stdout.strip()
