"""Tells whether a running HAProxy's configuration is current, that is, printed from the settings that the daemon has.

While it is outdated the daemon warns, and does not change the addresses of backends, since the server `backend-2` may
then stand for another URL than the daemon thinks.

`render.py` prints a fingerprint of the settings into the configuration, and `instance.py` compares it with the
daemon's. It covers the settings and not the text, so a release may change the text without outdating anything.

nearload 0.1 and 0.2 printed a digest of their text, which only their own code can recompute. For such a configuration
the daemon checks directly what steering depends on (`matches_layout`). If that fits, it assumes that the configuration
has the daemon's present settings, and notices any later change of them.
"""

import json
from collections.abc import Iterator
from ipaddress import ip_address

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.http import BackendUrl
from node.dataplane.haproxy import layout, support
from node.dataplane.haproxy.runtime import RuntimeApi

PREFIX = "settings-"
"""Tells a fingerprint of settings from the bare digest that 0.1 and 0.2 printed."""

# Settings that never call for a new configuration. Any other setting counts, including one that is added later.
_IGNORED = (
    # The daemon applies these through the runtime API.
    *("routing", "relief", "trust", "backend.concurrency", "tls.ca"),
    # HAProxy finds a key beside its certificate.
    *("tls.key", "listen_tls.key", "listen_tls.others.key"),
    # These concern only the daemon.
    *("peer_listen", "admin_listen", "peer_advertise", "relay_advertise", "join", "peers", "insecure", "admin_token"),
    *("strategy", "model", "linear_window_ms", "log_level"),
    # `fingerprint` adds the part of these that concerns one instance or one service.
    *("listen", "relay_listen", "dataplane.socket", "dataplane.instances", "services"),
    *support.FIXED,
)


def fingerprint(config: Config, instance: InstanceSettings) -> str:
    """A digest of the settings that one instance's configuration is printed from.

    Running HAProxy processes hold the result, so it must stay the same in later releases. Settings that have their
    default value are left out, so that adding a setting does not change it.
    """
    settings = {
        "socket": str(instance.socket),
        "listen": str(instance.listen or config.listen),
        "relay_listen": str(instance.relay_listen or config.relay_listen),
        "only_instance": len(config.dataplane.all_instances) == 1,
        # Unless they are written, HAProxy's own limits apply instead of these two defaults.
        "written": sorted(config.limits.model_fields_set & {"header_bytes", "target_bytes"}),
        "matches": {name: (service.hosts, service.prefix) for name, service in config.services.items()},
        "services": {
            name: sorted(_flatten(each.model_dump(mode="json", exclude_defaults=True), "", ()))
            for name, each in config.by_service().items()
        },
    }
    return PREFIX + layout.digest(json.dumps(settings, sort_keys=True))


def _flatten(value: object, key: str, position: tuple[int, ...]) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Each setting that is not ignored, as its dotted key, its position in any enclosing lists, and its value."""
    if key in _IGNORED:
        return
    if isinstance(value, dict):
        for name, member in value.items():
            yield from _flatten(member, f"{key}.{name}" if key else name, position)
    elif isinstance(value, list):
        for index, member in enumerate(value):
            yield from _flatten(member, key, (*position, index))
    else:
        yield key, position, str(value)


def fits_weights_format(config: Config) -> bool:
    """Whether a configuration of format 1 can do all that `config` asks for."""
    backend, written = config.backend, config.model_fields_set
    newer_features = (
        config.services,
        config.affinity,
        config.proxy_protocol,
        config.listen_tls and config.listen_tls.others,
        config.routing == "adaptive",
        "relief" in written and config.relief,
        "listen_http2" in written,
        "streams" in config.limits.model_fields_set,
        backend.is_http2 or backend.tls_name or backend.health.host,
        any(BackendUrl.parse(url).path for url in backend.urls),
    )
    return not any(newer_features)


async def matches_layout(runtime: RuntimeApi, config: Config) -> bool:
    """Whether HAProxy has the services, affinity tables, backends and number of certificates that `config` has."""
    sections, servers, certificates = await runtime.ask("show backend", "show servers state", "show ssl cert")
    wanted_sections = set()
    wanted_backends = {}
    for service, each in config.by_service().items():
        local = layout.section(layout.LOCAL, service)
        wanted_sections.add(local)
        if each.affinity:
            wanted_sections.add(layout.section(layout.SITES, service))
        for index, url in enumerate(map(BackendUrl.parse, each.backend.urls)):
            # HAProxy does not show the path of a Unix socket.
            host, port = ("-", 0) if url.path else (str(url.address.ip or url.address.host), url.address.port)
            wanted_backends[local, layout.backend_server(index)] = host, port, url.tls
    found_sections = {name for name in sections.split() if name.startswith((layout.LOCAL, layout.SITES))}
    wanted_certificates = {pair.cert for pair in support.certificate_pairs(config)}
    found_certificates = [line for line in certificates.splitlines() if line.startswith("/")]
    return (
        found_sections == wanted_sections
        and _printed_backends(servers) == wanted_backends
        and len(found_certificates) == len(wanted_certificates)
    )


def _printed_backends(servers_state: str) -> dict[tuple[str, str], tuple[str, int, bool]]:
    """The host, port and use of TLS of each backend in `show servers state`, by section and server."""
    _version, heading, *lines = servers_state.splitlines()
    backends = {}
    for line in lines:
        row = dict(zip(heading.removeprefix("# ").split(), line.split(), strict=False))
        section, server = row["be_name"], row["srv_name"]
        if section.startswith(layout.LOCAL) and server.removeprefix(layout.BACKEND_PREFIX).isdigit():
            # A server keeps the host name that it was printed with, whatever address it is given later.
            host = row["srv_fqdn"]
            if host == "-" and row["srv_addr"] != "-":
                host = str(ip_address(row["srv_addr"]))
            backends[section, server] = host, int(row["srv_port"]), row["srv_use_ssl"] == "1"
    return backends
