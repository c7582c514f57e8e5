"""A site's HAProxy configuration, joined from the sections in `printing/`."""

from collections.abc import Iterable
from pathlib import Path

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.trust import Trust
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.printing import frontends
from node.dataplane.haproxy.printing.backends import BackendSections
from node.dataplane.haproxy.printing.fragments import InstanceConfig, Lines
from node.dataplane.haproxy.syntax import duration, word
from node.peer.relay_headers import encode_name

DEFAULT_BUFFER_BYTES = 16_384
REWRITE_BYTES = 1024
RING_BYTES = 262_144
DESCRIPTORS_PER_CONNECTION = 8  # two listeners, each with a connection onward, and as many again for a second hop
SPARE_DESCRIPTORS = 4096
MAX_COUNTS = 100_000
_TUNING = (
    "# By default, connections are no longer kept for reuse once a fifth of the file descriptors are taken.",
    "tune.pool-low-fd-ratio 90",
    "tune.pool-high-fd-ratio 95",
    "# Or the requests of a burst would take turns in mid-choice, and not see each other.",
    ".if version_atleast(3.2)",
    "tune.max-rules-at-once 1000",
    ".endif",
)


def render(config: Config, instance: InstanceSettings, ca_file: Path | None = None) -> str:
    """`ca_file` is from `keys.prepare`."""
    site = InstanceConfig(config, instance, str(ca_file or (config.tls and config.tls.ca)))
    return _text(site, fingerprint(config, instance), _TUNING)


def fingerprint(config: Config, instance: InstanceSettings) -> str:
    """It changes when HAProxy needs a new configuration. Trust, concurrency and routing are set while it runs.

    A change to any line but the tuning makes every configuration that was printed before count as outdated.
    """
    site = InstanceConfig(config, instance, "")
    for service, each in site.services.items():
        backend = each.backend.model_copy(update={"concurrency": None})
        site.services[service] = each.model_copy(update={"trust": Trust(), "backend": backend})
    return layout.digest(_text(site, ""))


def _text(site: InstanceConfig, fingerprint: str, tuning: Iterable[str] = ()) -> str:
    counts = f"stick-table type string len 20 size {MAX_COUNTS} expire 10m store http_req_cnt,conn_cur"
    sections: dict[str, Iterable[str]] = {
        "global": (*_global(site, fingerprint), *tuning),
        f"ring {layout.RING}": ("format raw", f"size {RING_BYTES}"),
        **({f"peers {layout.SITES}": _handover(site)} if site.has_affinity else {}),
        "defaults": _defaults(site),
        f"frontend {layout.USERS}": frontends.users(site),
        f"frontend {layout.RELAY}": frontends.relay(site),
        f"frontend {layout.FALLBACK}": frontends.home(site),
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


def _global(site: InstanceConfig, fingerprint: str) -> Lines:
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
        yield "# A resumed session would skip the check against today's CAs."
        yield "tune.ssl.cachesize 0"
    if site.has_affinity:
        yield "localpeer own"
    yield f"set-var {layout.SITE_VARIABLE} str({layout.identity(config)})"
    yield f"set-var {layout.CONFIG_VARIABLE} str({fingerprint})"


def _handover(site: InstanceConfig) -> Lines:
    yield "# At a reload, the old process hands affinity's tables to the new one."
    yield site.inner_bind(layout.HANDOVER_SUFFIX)
    yield "server own"


def _defaults(site: InstanceConfig) -> Lines:
    timeouts, services = site.config.timeouts, site.services.values()
    # A gRPC stream may be silent for as long as a tunnel, and before 2.9 no rule can set this for one request.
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
    yield "http-error " + site.error(502, "connection_terminated", "the next hop gave no valid answer")
    yield "http-error " + site.refusal(503, "destination_unavailable", "no backend took the request")
    yield "http-error " + site.error(504, "http_response_timeout", "no byte moved within timeouts.idle_s")
