"""Checks that HAProxy can honour a config. The built-in forwarder honours every setting, but HAProxy does not.

The daemon and the commands call `check_supported` before they use a config. A setting that is not listed here is
refused, so a setting that is added later cannot be silently ignored.
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from pydantic import BaseModel

from node.config import Config
from node.config.fields import HostPort
from node.config.http import BackendUrl, CertificateFiles
from node.config.services import DEFAULT
from node.config.site import Tls
from node.dataplane.haproxy import layout
from node.errors import UserError

MAX_SOCKET_BYTES = 97 - len(layout.FALLBACK_SUFFIX)
"""HAProxy allows 97 bytes for a socket's path, and the internal sockets add a suffix to the runtime API's."""
MAX_OTHER_CERTIFICATES = 27
"""The certificates beside the first that fit on one `bind` line, since HAProxy limits the words on a line."""


def _table(name: str, keys: str) -> set[str]:
    return {f"{name}.{key}" for key in keys.split()}


# The settings that a `[services.NAME]` table may have too.
_PER_SERVICE = frozenset(
    {
        *("routing", "relief", "penalty_ms"),
        *_table("trust", "send_allow send_deny serve_allow serve_deny banned max_foreign_load"),
        *_table("backend", "urls concurrency protocol ca tls_name"),
        *_table("backend.health", "path grpc_service host interval_s timeout_s failures ramp_s"),
        *_table("affinity", "key worth_ms max_keys idle_s"),
        *_table("routes", "prefix methods local waits"),
        *_table("limits", "connections streams queue target_bytes header_bytes retries"),
        *_table("timeouts", "connect_s header_s queue_s idle_s keepalive_s tunnel_s drain_s"),
    }
)
HONOURED = _PER_SERVICE | {
    *("name", "cluster", "listen", "peer_listen", "relay_listen", "admin_listen", "peer_advertise"),
    *("relay_advertise", "join", "strategy", "model", "linear_window_ms", "insecure", "admin_token", "log_level"),
    *("trusted_proxies", "proxy_protocol", "listen_http2"),
    *_table("tls", "ca cert key"),
    *_table("listen_tls", "cert key others.cert others.key"),
    *_table("peers", "peer_address relay_address penalty_ms"),
    *_table("dataplane", "kind socket user socket_group threads"),
    *_table("dataplane.instances", "socket listen relay_listen"),
    *_table("services", "hosts prefix"),
    *(f"services.{key}" for key in _PER_SERVICE),
}
# Settings that HAProxy cannot vary: the only value that may be written (None for none), and the reason.
FIXED: dict[str, tuple[object, str]] = {
    "replicas": (1, "it sends a request to one server at a time"),
    "routes.cost": (1, "it splits requests, not work"),
    "cost_header": (None, "it splits requests, not work"),
    "server_timing": (False, "its rules cannot tell travel from waiting"),
    "limits.resets_per_s": (None, "it has its own defence against floods of resets"),
    "access_log": (None, "its log carries the daemon's samples"),
    "limits.replay_bytes": (None, "it can retry whatever fits in limits.header_bytes"),
    "limits.retry_budget": (None, "it counts retries for each request only"),
}
FIXED |= {f"services.{key}": why for key, why in FIXED.items() if key.startswith(("replicas", "routes.", "limits."))}


def check_supported(config: Config) -> None:
    """Raises UserError, naming each setting that the operator wrote and that this data plane cannot honour."""
    faults = dict.fromkeys([*_unsupported(config), *_unusable_values(config)])
    if faults:
        raise UserError(f'HAProxy cannot honour {"; ".join(faults)}. Change each, or use dataplane.kind = "builtin"')


def certificate_pairs(config: Config) -> list[Tls | CertificateFiles]:
    """Every certificate, with its key, that HAProxy presents to other sites or to users."""
    others = config.listen_tls.others if config.listen_tls else ()
    return [pair for pair in (config.tls, config.listen_tls, *others) if pair]


def _unsupported(config: Config) -> Iterator[str]:
    for key, value in _written(config, ""):
        if key in FIXED:
            allowed, reason = FIXED[key]
            if value != allowed:
                yield f"{key} ({reason})"
        elif key not in HONOURED and value not in (None, (), {}) and (key, value) != ("services.affinity", False):
            yield key


def _written(value: object, key: str) -> Iterator[tuple[str, object]]:
    """The dotted key and the value of each setting that the operator wrote. Keys omit the names of services."""
    members = list(value.values()) if isinstance(value, Mapping) else value
    if isinstance(value, BaseModel):
        for name in sorted(value.model_fields_set):
            yield from _written(getattr(value, name), f"{key}.{name}" if key else name)
    elif isinstance(members, list | tuple) and members and isinstance(members[0], BaseModel):
        for member in members:
            yield from _written(member, key)
    else:
        yield key, value


def _unusable_values(config: Config) -> Iterator[str]:
    """The supported settings whose values HAProxy cannot use, each with the reason."""
    for service, each in config.by_service().items():
        key = "backend.urls" if service == DEFAULT else f"services.{service}.backend.urls"
        for url in map(BackendUrl.parse, each.backend.urls):
            if url.tls and HostPort(each.backend.tls_name or url.address.host, 0).ip:
                yield f"{key} (it verifies host names only: give {url.address.host} one in backend.tls_name)"
            if url.path:
                yield from _unusable_path(key, Path(url.path))
    if len({layout.base(service) for service in config.by_service()}) <= len(config.services):
        yield "services (two of the names have the same checksum: change one)"
    if config.listen_tls and len(config.listen_tls.others) > MAX_OTHER_CERTIFICATES:
        yield f"listen_tls.others (a line of its configuration has room for {MAX_OTHER_CERTIFICATES})"
    for instance in config.dataplane.all_instances:
        if len(os.fsencode(instance.socket)) > MAX_SOCKET_BYTES:
            yield f"dataplane.socket ({str(instance.socket)!r} is longer than {MAX_SOCKET_BYTES} bytes)"
        yield from _unusable_path("dataplane.socket", instance.socket)
        relay = instance.relay_listen
        if relay and not (relay.is_loopback or config.tls or config.insecure):
            yield f"dataplane.instances.relay_listen ({relay} is not on loopback, so it needs [tls] or insecure = true)"
    for key, value in _written(config, ""):
        if isinstance(value, Path) and key.startswith(("tls.", "listen_tls.", "backend.", "services.")):
            yield from _unusable_path(key, value)


def _unusable_path(key: str, path: Path) -> Iterator[str]:
    # HAProxy interprets commas and dollar signs in addresses and file names, however they are quoted.
    if not str(path).isprintable() or set(str(path)) & set(",$"):
        yield f"{key} ({str(path)!r} has a comma, a dollar sign or a control character)"
