"""Prints the whole configuration of one HAProxy instance, for `nearload haproxy-config`.

This file writes the process-wide sections, and joins them with the frontends and backends from `printing/`. `layout.py`
draws how the sections fit together.
"""

from collections.abc import Iterable
from pathlib import Path

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.fingerprint import fingerprint
from node.dataplane.haproxy.printing import frontends
from node.dataplane.haproxy.printing.backends import BackendSections
from node.dataplane.haproxy.printing.fragments import InstanceConfig, Lines, duration, word
from node.peer.relay_headers import encode_name

DEFAULT_BUFFER_BYTES = 16_384
"""HAProxy's default `tune.bufsize`. A request's headers must fit in one buffer."""
REWRITE_BYTES = 1024
"""HAProxy's default `tune.maxrewrite`, the part of a buffer that it keeps free for added headers."""
RING_BYTES = 262_144
"""The size of the buffer that holds the log lines between two polls."""
DESCRIPTORS_PER_CONNECTION = 8
"""Two listeners, each with a connection onward, and twice that for requests that cross an internal socket."""
SPARE_DESCRIPTORS = 4096
"""For health checks, idle connections and the runtime API."""
MAX_COUNTS = 100_000
"""The size of the counting table, which has a few entries for each service and peer."""


def render(config: Config, instance: InstanceSettings, ca_file: Path | None = None) -> str:
    """The text of the configuration. `ca_file` replaces `tls.ca`, and comes from `certificates.prepare`."""
    site = InstanceConfig(config, instance, str(ca_file or (config.tls and config.tls.ca)))
    counts = f"stick-table type string len 20 size {MAX_COUNTS} expire 10m store http_req_cnt,conn_cur"
    sections: dict[str, Iterable[str]] = {
        "global": _global(site, instance),
        f"ring {layout.RING}": ("format raw", f"size {RING_BYTES}"),
        **({f"peers {layout.SITES}": _handover(site)} if site.has_affinity else {}),
        "defaults": _defaults(site),
        f"frontend {layout.USERS}": frontends.users(site),
        f"frontend {layout.RELAY}": frontends.relay(site),
        f"frontend {layout.FALLBACK}": frontends.fallback(site),
        f"frontend {layout.DETOUR}": frontends.detour(site),
        f"backend {layout.COUNTS}": (counts,),
    }
    for service in site.services:
        sections |= BackendSections(site, service).sections()
    heading = (
        f"# The nearload site {encode_name(site.config.name).decode()}, for HAProxy 2.6 or later.\n"
        "# Printed by `nearload haproxy-config`: change the site's config and print it again.\n"
    )
    return heading + "".join(
        f"\n{title}\n" + "".join(f"    {line}\n" for line in lines) for title, lines in sections.items()
    )


def _global(site: InstanceConfig, instance: InstanceSettings) -> Lines:
    config, plane, limits = site.config, site.config.dataplane, site.config.limits
    access = f"mode 660 group {plane.socket_group}" if plane.socket_group else "mode 600"
    yield f"stats socket {word(f'unix@{site.socket}')} {access} level admin expose-fd listeners"
    if plane.user:
        yield from (f"user {plane.user}", f"group {plane.user}")
    if plane.threads:
        yield f"nbthread {plane.threads}"
    yield f"fd-hard-limit {limits.connections * DESCRIPTORS_PER_CONNECTION + SPARE_DESCRIPTORS}"
    yield f"hard-stop-after {duration(config.timeouts.drain_s)}"
    if "header_bytes" in limits.model_fields_set:
        yield f"tune.bufsize {max(DEFAULT_BUFFER_BYTES, limits.header_bytes + 2 * REWRITE_BYTES)}"
    yield f"tune.h2.max-concurrent-streams {limits.streams}"
    if config.tls:
        yield "# A resumed session would skip the check against the current CAs."
        yield "tune.ssl.cachesize 0"
    if site.has_affinity:
        yield "localpeer own"
    yield f"set-var {layout.SITE_VARIABLE} str({layout.identity(config)})"
    yield f"set-var {layout.CONFIG_VARIABLE} str({fingerprint(config, instance)})"
    yield "# By default, connections are no longer kept for reuse once a fifth of the file descriptors are taken."
    yield from ("tune.pool-low-fd-ratio 90", "tune.pool-high-fd-ratio 95")
    yield "# Otherwise the requests of a burst would pause while choosing a site, and not see each other's choices."
    yield from (".if version_atleast(3.2)", "tune.max-rules-at-once 1000", ".endif")


def _handover(site: InstanceConfig) -> Lines:
    yield "# At a reload, the old process hands the affinity tables to the new one."
    yield site.inner_bind(layout.HANDOVER_SUFFIX)
    yield "server own"


def _defaults(site: InstanceConfig) -> Lines:
    timeouts, services = site.config.timeouts, site.services.values()
    # A gRPC stream may be silent for as long as a tunnel, and before HAProxy 2.9 this cannot be set per request.
    client_s = max(each.timeouts.tunnel_s if each.backend.is_http2 else each.timeouts.idle_s for each in services)
    yield "mode http"
    for name, seconds in (
        ("connect", timeouts.connect_s),
        ("http-request", timeouts.header_s),
        ("client", client_s),
        ("server", timeouts.idle_s),
        ("http-keep-alive", timeouts.keepalive_s),
    ):
        yield f"timeout {name} {duration(seconds)}"
    yield "option redispatch 1"
    yield "# On a reload, closing an idle connection would race with the client's next request."
    yield "option idle-close-on-response"
    yield "http-error " + site.error(502, "connection_terminated", "the next hop gave no valid response")
    yield "http-error " + site.refusal(503, "destination_unavailable", "no backend took the request")
    yield "http-error " + site.error(504, "http_response_timeout", "no byte moved within timeouts.idle_s")
