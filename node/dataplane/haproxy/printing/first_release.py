"""The configuration as the first release printed it, which a daemon still steers, and must know when it is outdated.

Nothing here may change: its fingerprint is a digest of this text.
"""

import math
from collections.abc import Iterable, Iterator
from urllib.parse import unquote_to_bytes

from node.config import Config
from node.config.dataplane import InstanceSettings
from node.config.http import BackendUrl
from node.config.trust import Trust
from node.dataplane.contract import RETRY_AFTER_S
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.layout import Acl
from node.dataplane.haproxy.samples import FIRST_LOG_FORMAT
from node.dataplane.haproxy.syntax import duration, name_in_format, word
from node.peer import relay_headers
from node.peer.relay_headers import encode_name

DEFAULT_BUFFER_BYTES = 16_384
REWRITE_BYTES = 1024
RING_BYTES = 262_144
RECHECK_S = 0.25  # after a failure, so that a dead backend is out before HAProxy's retry a second later
DESCRIPTORS_PER_CONNECTION = 8  # two listeners, each with a connection onward, and as many again for a second hop
SPARE_DESCRIPTORS = 4096
STAY_LOCAL_PORT = 1
_PREFIX, _RELAY, _CLUSTER, _FROM, _TO, _COST, _IN_FLIGHT, _REFUSED = (
    getattr(relay_headers, name).decode().lower()
    for name in ("PREFIX", "RELAY", "CLUSTER", "FROM", "TO", "COST", "IN_FLIGHT", "REFUSED")
)
_WEBSOCKET = "{ req.hdr(upgrade) -i websocket }"
_IDEMPOTENT = "{ method GET HEAD OPTIONS TRACE PUT DELETE }"
_STAY_HERE = f"http-request set-dst-port int({STAY_LOCAL_PORT})"
_TO_BACKENDS = (f"use_backend {layout.TUNNELS} if {_WEBSOCKET}", f"default_backend {layout.LOCAL}")
Lines = Iterator[str]
LACKS = (
    "has the first release's configuration, which blames nobody, gives no relief, and may share logged-in connections"
)


def fingerprint(config: Config, instance: InstanceSettings) -> str | None:
    """None for a config that asks for more than that release could do."""
    if _asks_for_more(config):
        return None
    backend = config.backend.model_copy(update={"concurrency": None})
    return layout.digest(text(config.model_copy(update={"trust": Trust(), "backend": backend}), instance))


def text(config: Config, instance: InstanceSettings) -> str:
    """Without its fingerprint."""
    return _Writer(config, instance).text()


def _asks_for_more(config: Config) -> bool:
    backend, written = config.backend, config.model_fields_set
    return any(
        (
            *(config.services, config.affinity, config.proxy_protocol, config.listen_tls and config.listen_tls.others),
            *(config.routing == "adaptive", "relief" in written and config.relief, "listen_http2" in written),
            *(backend.is_http2, backend.tls_name, backend.health.host, "streams" in config.limits.model_fields_set),
            *(BackendUrl.parse(url).path for url in backend.urls),
        )
    )


def _sampling(acl: Acl) -> Lines:
    yield "# A sample of the requests is timed for the daemon."
    yield f"log ring@{layout.RING} local0"
    yield f'log-format "{FIRST_LOG_FORMAT}"'
    yield f"http-request set-var(txn.began) date(0,us) if {{ rand({layout.SHARE_SCALE}) -m int -u {acl} }}"
    yield "http-request set-log-level silent unless { var(txn.began) -m found }"


class _Writer:
    def __init__(self, config: Config, instance: InstanceSettings) -> None:
        self._config = config
        self._socket = instance.socket
        self._listen = instance.listen or config.listen
        self._relay_listen = instance.relay_listen or config.relay_listen
        self._home = word(f"unix@{instance.socket}{layout.FALLBACK_SUFFIX}")
        self._detour = word(f"unix@{instance.socket}{layout.DETOUR_SUFFIX}")
        self._inner_access = "mode 600" + (f" user {config.dataplane.user}" if config.dataplane.user else "")
        self._urls = [BackendUrl.parse(url) for url in config.backend.urls]
        self._waits = any(route.waits for route in config.routes)
        self._site = name_in_format(config.name)

    def text(self) -> str:
        sections: dict[str, Iterable[str]] = {
            "global": self._global(),
            f"ring {layout.RING}": ("format raw", f"size {RING_BYTES}"),
            "defaults": self._defaults(),
            f"frontend {layout.USERS}": self._users(),
            f"frontend {layout.RELAY}": self._relay(),
            f"frontend {layout.FALLBACK}": self._home_frontend(),
            f"frontend {layout.DETOUR}": self._detour_frontend(),
            f"backend {layout.LOCAL}": self._local(),
            f"backend {layout.TUNNELS}": self._tunnels(),
            f"backend {layout.PEERS}": self._peers(),
            f"backend {layout.COUNTS}": (f"stick-table type integer size {1 + self._waits} store http_req_cnt",),
        }
        heading = (
            f"# The nearload site {encode_name(self._config.name).decode()}, for HAProxy 2.6 or later.\n"
            "# Printed by `nearload haproxy-config`: change the site's config and print it again.\n"
        )
        return heading + "".join(
            f"\n{title}\n" + "".join(f"    {line}\n" for line in lines) for title, lines in sections.items()
        )

    def _global(self) -> Lines:
        config, plane = self._config, self._config.dataplane
        access = f"mode 660 group {plane.socket_group}" if plane.socket_group else "mode 600"
        yield f"stats socket {word(f'unix@{self._socket}')} {access} level admin expose-fd listeners"
        if plane.user:
            yield from (f"user {plane.user}", f"group {plane.user}")
        if plane.threads:
            yield f"nbthread {plane.threads}"
        yield f"fd-hard-limit {config.limits.connections * DESCRIPTORS_PER_CONNECTION + SPARE_DESCRIPTORS}"
        yield f"hard-stop-after {duration(config.timeouts.drain_s)}"
        if "header_bytes" in config.limits.model_fields_set:
            yield f"tune.bufsize {max(DEFAULT_BUFFER_BYTES, config.limits.header_bytes + 2 * REWRITE_BYTES)}"
        if config.tls:
            yield "# A resumed session would skip the check against today's CAs."
            yield "tune.ssl.cachesize 0"
        yield f"set-var {layout.SITE_VARIABLE} str({layout.identity(config, layout.FORMAT_OF_0_1)})"
        yield f"set-var {layout.CONFIG_VARIABLE} str()"

    def _defaults(self) -> Lines:
        timeouts = self._config.timeouts
        yield "mode http"
        for name, seconds in (
            ("connect", timeouts.connect_s),
            ("http-request", timeouts.header_s),
            ("queue", timeouts.queue_s),
            ("client", timeouts.idle_s),
            ("server", timeouts.idle_s),
            ("http-keep-alive", timeouts.keepalive_s),
            ("tunnel", timeouts.tunnel_s),
        ):
            yield f"timeout {name} {duration(seconds)}"
        yield f"retries {self._config.limits.retries}"
        yield "option redispatch 1"
        yield "# On a reload, closing an idle connection would race with the client's next request."
        yield "option idle-close-on-response"
        yield "http-error " + self._error(502, "connection_terminated", "the next hop gave no valid answer")
        yield "http-error " + self._refusal(503, "destination_unavailable", "no backend took the request")
        yield "http-error " + self._error(504, "http_response_timeout", "no byte moved within timeouts.idle_s")

    def _error(self, status: int, kind: str, details: str) -> str:
        text = f'status {status} content-type text/plain string "{status}: {details}\\n" hdr cache-control no-store'
        text += f""" hdr proxy-status '"{self._site}"; error={kind}; details="{details}"'"""
        return text + (f" hdr retry-after {RETRY_AFTER_S}" if status == 503 else "")

    def _refusal(self, status: int, kind: str, details: str, cause: str = "no_backend") -> str:
        """An error for a request that reached no backend."""
        return f"{self._error(status, kind, details)} hdr {_REFUSED} {cause}"

    def _users(self) -> Lines:
        config = self._config
        tls = f" ssl crt {word(config.listen_tls.cert)} alpn http/1.1" if config.listen_tls else ""
        yield f"bind {self._listen}{tls}"
        yield f"maxconn {config.limits.connections}"
        yield "# Spelling out an address is slow, so it is done once for a connection."
        yield "tcp-request session set-var-fmt(sess.client) %[src]"
        yield from _sampling(Acl.SAMPLED_USERS)
        if "target_bytes" in config.limits.model_fields_set:
            error = self._error(414, "http_request_error", "the target is longer than limits.target_bytes")
            yield f"http-request deny {error} if {{ url,length gt {config.limits.target_bytes} }}"
        yield f"http-request del-header {_PREFIX} -m beg"
        yield from self._forwarding()
        movable = ""
        if self._waits or any(route.local for route in config.routes):
            yield from self._routes()
            yield from self._pinning()
            movable = " !pinned" + " !waits" * self._waits
        yield "# Steps of the golden ratio spread the relayed requests evenly among the others."
        draw = f"var(txn.turn),mul({round(layout.SHARE_SCALE * (math.sqrt(5) - 1) / 2)}),and({layout.SHARE_SCALE - 1})"
        yield f"acl relaying int({layout.ON}) -m int -u {Acl.RELAYING}"
        yield f"acl away {draw} -m int -u {Acl.AWAY}"
        yield f"http-request set-var-fmt(txn.turn) %rt if relaying{movable}"
        yield f"use_backend {layout.PEERS} if away"
        yield from self._to_backends()
        yield f"http-after-response del-header {_PREFIX} -m beg"

    def _forwarding(self) -> Lines:
        config = self._config
        for network in config.trusted_proxies:
            yield f"acl trusted src {network}"
        for names in ("forwarded", "x-forwarded- -m beg"):
            yield f"http-request del-header {names}" + (" unless trusted" if config.trusted_proxies else "")
        yield "http-request add-header x-forwarded-for %[var(sess.client)]"
        for field, value in (("proto", "https" if config.listen_tls else "http"), ("host", "%[req.fhdr(host)]")):
            absent = f" unless {{ req.fhdr(x-forwarded-{field}) -m found }}" if config.trusted_proxies else ""
            yield f"http-request add-header x-forwarded-{field} {value}{absent}"
        yield f'http-request add-header via "1.1 {self._site}"'

    def _routes(self) -> Lines:
        yield "http-request set-var(txn.path) path,url_dec"
        yield "# A backend may read such a path as any other, so it stays here."
        yield r"acl ambiguous var(txn.path) -m reg '//|/\.\.?(/|$)'"
        yield "http-request set-var(txn.pinned) bool(1) if ambiguous || !{ var(txn.path) -m found }"
        for number, route in enumerate(self._config.routes, 1):
            prefix = unquote_to_bytes(route.prefix).partition(b"\0")[0]
            condition = f"{{ var(txn.path) -m beg {word(prefix)} }}"
            for method in route.methods:
                yield f"acl route-{number}-method method -- {word(method)}"
            if route.methods:
                condition += f" route-{number}-method"
            yield f"http-request set-var(txn.pinned,ifnotset) bool({int(route.local)}) if {condition}"
            if self._waits:
                yield f"http-request set-var(txn.waits,ifnotset) bool({int(route.waits)}) if {condition}"
        if self._waits:
            yield "acl waits var(txn.waits) -m bool"

    def _to_backends(self) -> Lines:
        if self._waits:
            yield f"use_backend {layout.TUNNELS} if waits"
        yield from _TO_BACKENDS

    def _pinning(self) -> Lines:
        yield "acl pinned var(txn.pinned) -m bool"
        if self._waits:  # only the first rule that tracks a request counts it
            yield f"http-request track-sc0 int({layout.Count.WAITING}) table {layout.COUNTS} if waits"
        yield f"http-request track-sc0 int({layout.Count.PINNED}) table {layout.COUNTS} if pinned"
        yield f"{_STAY_HERE} if pinned"

    def _relay(self) -> Lines:
        config, tls = self._config, ""
        if config.tls:
            tls = f" ssl crt {word(config.tls.cert)} ca-file {word(config.tls.ca)} verify required"
            tls += " ssl-min-ver TLSv1.3 no-tls-tickets alpn http/1.1"
        yield f"bind {self._relay_listen}{tls}"
        yield f"maxconn {config.limits.connections}"
        yield from _sampling(Acl.SAMPLED_RELAY)
        yield f"acl this-version req.fhdr({_RELAY}) -m str {relay_headers.VERSION.decode()}"
        yield f"acl this-cluster req.fhdr({_CLUSTER}) -m str -- {encode_name(config.cluster).decode()}"
        spellings = dict.fromkeys((encode_name(config.name).decode(), layout.peer_server(config.name)))
        yield f"acl this-site req.fhdr({_TO}) -m str -- {' '.join(spellings)}"
        yield f"acl one-sender req.fhdr_cnt({_FROM}) eq 1"
        details = "not a relay of this version, in this cluster, to this site"
        error = self._refusal(421, "http_request_denied", details, "misdirected")
        yield f"http-request deny {error} unless this-version this-cluster this-site one-sender"
        yield from self._trust()
        for index in range(len(self._urls)):
            yield f"acl healthy srv_is_up({layout.LOCAL}/{layout.backend_server(index)})"
        yield "http-request deny deny_status 503 unless healthy"
        yield f"http-request set-var(txn.cost) req.fhdr({_COST}),bytes(0,24),hex"
        yield f"http-request del-header {_PREFIX} -m beg"
        yield "# A relayed request runs here or nowhere."
        yield _STAY_HERE
        if self._waits:
            yield from self._routes()
        yield from self._to_backends()
        yield f"http-response del-header {_PREFIX} -m beg unless {{ srv_name {layout.DETOUR_SERVER} }}"
        if len(config.dataplane.all_instances) == 1:
            in_flight = f"be_conn({layout.LOCAL})"
            yield f"http-response set-header {_IN_FLIGHT} %[{in_flight},sub(1)] if {{ be_name {layout.LOCAL} }}"

    def _trust(self) -> Lines:
        yield f"http-request set-var(txn.from) req.fhdr({_FROM}),url_dec,hex"
        yield "acl named var(txn.from) -m len gt 0"
        refuse = "http-request deny " + self._refusal(
            403, "http_request_denied", "this site does not serve the sender", "untrusted"
        )
        certified = " { ssl_c_s_dn(CN),hex,strcmp(txn.from) eq 0 }" if self._config.tls else ""
        yield f"{refuse} unless named{certified}"
        yield f"http-request set-var-fmt(txn.key) {layout.ANY_SENDER}%[var(txn.from)]{layout.ANY_SENDER}"
        yield "# The lists printed here apply until the daemon has filled the other two."
        allowed, denied = layout.senders(self._config.trust)
        for acl, names in (("printed-allowed", allowed), ("printed-denied", denied)):
            yield f"acl {acl} {'always_true' if names is None else 'always_false'}"
            for name in sorted(names or ()):
                yield f"acl {acl} var(txn.key) -m str {layout.sender_key(name)}  # {encode_name(name).decode()}"
        yield f"acl as-printed int({layout.ON}) -m int -u {Acl.TRUST_AS_PRINTED} {layout.ON}"
        yield f"acl allowed var(txn.key) -m beg -u {Acl.ALLOWED} {layout.ANY_SENDER}"
        yield f"acl denied var(txn.key) -m str -u {Acl.DENIED}"
        yield f"{refuse} if !allowed || denied || as-printed !printed-allowed || as-printed printed-denied"

    def _home_frontend(self) -> Lines:
        yield "# Own requests that no peer took."
        yield f"bind {self._home} {self._inner_access}"
        yield from _sampling(Acl.SAMPLED_FALLBACK)
        yield f"http-request del-header {_PREFIX} -m beg"
        yield _STAY_HERE
        yield from _TO_BACKENDS

    def _detour_frontend(self) -> Lines:
        yield "# Requests for which no backend is up. The PROXY header gives the port that they came in by."
        yield f"bind {self._detour} {self._inner_access} accept-proxy"
        movable = f"{{ dst_port {self._listen.port} }} !{{ dst_port {STAY_LOCAL_PORT} }}"
        yield f"http-request deny deny_status 503 unless {movable}"
        yield f"default_backend {layout.PEERS}"

    def _local(self) -> Lines:
        config, health = self._config, self._config.backend.health
        yield "balance leastconn"
        # No `retry-on empty-response` here: to allow it, HAProxy copies a whole buffer for every request.
        error = self._refusal(503, "connection_limit_reached", "the queue for the backends is full", "queue_full")
        yield f"http-request deny {error} if {{ queue ge {config.limits.queue} }} {{ be_conn_free eq 0 }}"
        yield f"timeout check {duration(health.timeout_s)}"
        if health.path:
            yield "option httpchk"
            yield f"http-check send meth GET uri {word(health.path)} ver HTTP/1.1 hdr host {self._urls[0].address}"
        options = (
            f"check inter {duration(health.interval_s)} fastinter {duration(min(RECHECK_S, health.interval_s))}"
            f" rise 1 fall {health.failures} observe layer4 error-limit 1 on-error fail-check"
        )
        if health.ramp_s:
            options += f" slowstart {duration(health.ramp_s)}"
        if config.backend.concurrency:
            options += f" maxconn {math.ceil(config.backend.concurrency / len(self._urls))}"
        for index, url in enumerate(self._urls):
            name = f" check-sni {url.address.host}" if url.tls else ""
            yield f"{self._backend(index)} weight 100 {options}{name}"
        yield self._detour_server()

    def _tunnels(self) -> Lines:
        yield "# The same backends without their limit, so that an idle WebSocket holds no slot."
        yield "balance leastconn"
        for index in range(len(self._urls)):
            yield f"{self._backend(index)} track {layout.LOCAL}/{layout.backend_server(index)}"
        yield self._detour_server()

    def _backend(self, index: int) -> str:
        (address, tls, _), ca = self._urls[index], self._config.backend.ca
        line = f"server {layout.backend_server(index)} {address}"
        if address.ip is None:
            line += " init-addr libc,none"
        if tls:
            line += f" ssl verify required ca-file {word(ca or '@system-ca')}"
            line += f" sni str({address.host}) verifyhost {address.host}"
        return line

    def _detour_server(self) -> str:
        # Only a server with a limit takes requests from the queue.
        limit = self._config.limits.connections
        return f"server {layout.DETOUR_SERVER} {self._detour} backup send-proxy-v2 maxconn {limit}"

    def _peers(self) -> Lines:
        yield "# The daemon adds a server for each peer, and sets the weights."
        yield "balance roundrobin"
        yield "http-reuse always"
        yield "retry-on conn-failure empty-response 502 503"
        yield f"timeout check {duration(self._config.timeouts.connect_s)}"
        yield f"http-request disable-l7-retry unless {_IDEMPOTENT}"
        yield "# Else a user could name the relay fields there, and have the peer drop them."
        yield "http-request del-header connection"
        yield f"http-request set-header connection upgrade if {_WEBSOCKET}"
        yield f"http-request add-header {_RELAY} {relay_headers.VERSION.decode()}"
        yield f"http-request add-header {_CLUSTER} {name_in_format(self._config.cluster)}"
        yield f"http-request add-header {_FROM} {self._site}"
        yield f"http-send-name-header {_TO}"
        yield "# A retry passes over a backup while any peer counts as up, so the way home also has a small weight."
        yield f"server {layout.FALLBACK_SERVER} {self._home} weight 1 track {layout.LOCAL}/{layout.backend_server(0)}"
        yield f"server {layout.LAST_RESORT_SERVER} {self._home} backup"
