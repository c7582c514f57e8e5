"""The backend sections of one service, which `layout.py` draws.

    local    the site's own backends, with their health checks, concurrency limit and queue
    tunnels  the same servers with no limit, for upgrades, `waits` routes and connection-based authentication
    peers    the other sites. It is printed without them, and the daemon adds their servers at run time
    sites    with affinity, a stick table of the site for each key

The frontend has already chosen the site (`choice.py`), and left its map entry in `txn.chosen`.
"""

import math

from hpack import Encoder
from hyperframe.frame import DataFrame, HeadersFrame, SettingsFrame

from node.config.http import BackendUrl
from node.config.services import DEFAULT
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.layout import COUNTS, LOCAL_ID, Count
from node.dataplane.haproxy.maps import FORCED_PICK_IS_EJECTED, HANDSHAKE_CAP, ID, LOAD_STEPS, SERVER
from node.dataplane.haproxy.printing import matching
from node.dataplane.haproxy.printing.choice import consume_forced_pick, part
from node.dataplane.haproxy.printing.fragments import (
    PINNED,
    UPGRADE,
    InstanceConfig,
    Lines,
    duration,
    found,
    header_name,
    name_in_format,
    when,
    word,
)
from node.peer import relay_headers

RECHECK_S = 0.25
"""The check interval after a failure, so that a dead backend is down before HAProxy retries, a second later."""
_IDEMPOTENT = "{ method GET HEAD OPTIONS TRACE PUT DELETE }"
_GRPC = "{ req.fhdr(content-type) -m reg -i '^application/grpc([+; ]|$)' }"
_CHOSEN_HERE = f"!{{ fe_name {layout.RELAY} }} !{PINNED} !{found('sess.login')}"
"""The condition that this HAProxy was free to choose the site. No other request may change an affinity entry's site."""
_NOTE_LENGTH = f"http-response set-var(txn.length) res.hdr_val(content-length) if {found('txn.began')}"
"""For the log of sampled requests, from which the daemon measures how long bodies take to cross each link."""
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_GRPC_PREFIX_BYTES = 5
"""A gRPC message starts with a flag byte and a length of four bytes."""
_GRPC_SERVING = bytes.fromhex("00000000020801")
"""A whole gRPC message: a `HealthCheckResponse` with the status SERVING."""


class BackendSections:
    """Prints one service's sections."""

    def __init__(self, site: InstanceConfig, service: str) -> None:
        self._site = site
        self._service = service
        self._config = site.services[service]
        self._local = layout.section(layout.LOCAL, service)
        self._sites = layout.section(layout.SITES, service)
        self._base = layout.base(service)
        self._slots = list(layout.slots(self._config.backend))

    def sections(self) -> dict[str, Lines]:
        """The lines of each section, by its title."""
        by_role = {layout.LOCAL: self._local_lines(), layout.TUNNELS: self._tunnels(), layout.PEERS: self._peers()}
        if self._config.affinity:
            by_role[layout.SITES] = self._table("store server_id,gpt0")
        return {f"backend {layout.section(role, self._service)}": lines for role, lines in by_role.items()}

    def _timeouts(self) -> Lines:
        timeouts = self._config.timeouts
        yield f"timeout connect {duration(timeouts.connect_s)}"
        yield f"timeout queue {duration(timeouts.queue_s)}"
        yield f"timeout server {duration(timeouts.idle_s)}"
        yield f"timeout tunnel {duration(timeouts.tunnel_s)}"
        yield f"retries {self._config.limits.retries}"

    def _grpc(self) -> Lines:
        yield "# A relay is HTTP/1.1, where this header need not survive."
        yield f"http-request set-header te trailers if {_GRPC}"
        yield f"http-request set-timeout server {duration(self._config.timeouts.tunnel_s)} if {_GRPC}"
        yield "http-response set-var(txn.grpc) res.hdr_val(grpc-status)"

    def _grpc_local(self) -> Lines:
        """At the site that runs a call, a trailers-only response gets the status 204: see `_trailers_only`."""
        if self._config.backend.is_http2:
            yield from self._grpc()
            yield f"http-response set-status 204 if {found('txn.grpc')} {found('txn.bodiless')} {{ status 200 }}"

    def _trailers_only(self) -> Lines:
        """At the site that relays a call, asks for the status 204 on a trailers-only response, and restores the 200."""
        yield "# With 200, gRPC's trailers-only response is relayed in chunks, and ends in a frame that clients reject."
        yield f"http-request add-header {header_name(relay_headers.BODILESS)} 1 if {_GRPC}"
        yield f"http-response set-status 200 if {found('txn.grpc')} {{ status 204 }}"

    def _local_lines(self) -> Lines:
        config = self._config
        yield "balance leastconn"
        yield from self._timeouts()
        # No `retry-on empty-response` here: to allow it, HAProxy copies a whole buffer for every request.
        details = "the queue for the backends is full"
        error = self._site.refusal(503, "connection_limit_reached", details, "queue_full")
        yield f"http-request deny {error} if {{ queue ge {config.limits.queue} }} {{ be_conn_free eq 0 }}"
        yield _NOTE_LENGTH
        yield from self._grpc_local()
        if config.affinity:
            yield from self._table("")
        yield from self._stick_locally()
        if len(self._slots) > 1:
            yield "# A trial is a forced pick: it sends one request to a backend, even if that is ejected."
            new_key = f"!{{ var(txn.key),in_table({self._local}) -m bool }}" if config.affinity else ""
            forced_pick = f"int({self._base + layout.BACKEND_FORCED_PICKS}),map_int({layout.RANGES}),set-var(txn.trial)"
            is_ejected = f"{{ {forced_pick},field({FORCED_PICK_IS_EJECTED},/) -m int 1 }}"
            # HAProxy evaluates `force-persist` before the section's other rules, so its condition sets `txn.trial`.
            yield f"force-persist{when(new_key, is_ejected)}"
            yield from consume_forced_pick("txn.trial")
            yield f"use-server %[{part('txn.trial', SERVER)}] if {found('txn.trial')}"
        yield from self._checks()
        for slot in self._slots:
            yield f"{self._server(slot)} weight 100 {self._check_options(slot)}" + " disabled" * slot.is_spare
        yield self._detour_server()

    def _checks(self) -> Lines:
        """The health check of `local`. Without a path or a gRPC service, HAProxy only connects."""
        backend, health = self._config.backend, self._config.backend.health
        if not backend.urls:
            return
        yield f"timeout check {duration(health.timeout_s)}"
        host = health.host or backend.tls_name or str(BackendUrl.parse(backend.urls[0]).address)
        if health.path:
            yield "option httpchk"
            yield f"http-check send meth GET uri {word(health.path)} ver HTTP/1.1 hdr host {host}"
        elif health.grpc_service is not None:
            yield from _grpc_health_check(host, health.grpc_service)

    def _check_options(self, slot: layout.ServerSlot) -> str:
        """The options that a backend's server has in `local` but not in `tunnels`: checks, slow start and limit."""
        backend, health, url = self._config.backend, self._config.backend.health, BackendUrl.parse(slot.url)
        options = (
            f"check inter {duration(health.interval_s)} fastinter {duration(min(RECHECK_S, health.interval_s))}"
            f" rise 1 fall {health.failures} observe layer4 error-limit 1 on-error fail-check"
        )
        if health.ramp_s:
            options += f" slowstart {duration(health.ramp_s)}"
        if backend.concurrency:
            options += f" maxconn {math.ceil(backend.concurrency / len(backend.urls))}"
        if url.tls:
            options += f" check-sni {backend.tls_name or url.address.host}" + " check-alpn h2" * backend.is_http2
        return options + " check-proto h2" * (backend.is_http2 and health.path is not None)

    def _tunnels(self) -> Lines:
        yield "# The same backends without their limit, and with connections that no other client gets."
        yield "balance leastconn"
        yield "http-reuse never"
        yield "# Behind a proxy the next request may be another user's, so close once authentication has ended."
        yield "acl proxied var(sess.login) -m reg [1-9]"
        yield "http-after-response set-header connection close if proxied !{ status 101 401 }"
        yield f"http-request set-header connection close if {found('sess.login')} {{ fc_http_major 2 }}"
        yield from self._timeouts()
        yield from self._grpc_local()
        yield from self._stick_locally()
        if len(self._slots) > 1:
            yield f"http-response set-var(sess.server) srv_name if {found('sess.login')}"
            yield f"use-server %[var(sess.server)] if {found('sess.server')}"
        for slot in self._slots:
            yield f"{self._server(slot)} track {self._local}/{slot.server}"
        yield self._detour_server()

    def _server(self, slot: layout.ServerSlot) -> str:
        """The start of a backend's `server` line: its name, address, TLS and protocol."""
        backend, url = self._config.backend, BackendUrl.parse(slot.url)
        line = f"server {slot.server} {word(f'unix@{url.path}') if url.path else url.address}"
        if layout.is_named(url):
            line += f" init-addr {'libc,' * (not slot.is_spare)}{layout.NOWHERE}"
        if url.tls:
            name = backend.tls_name or url.address.host
            line += f" ssl verify required ca-file {word(backend.ca or '@system-ca')} sni str({name}) verifyhost {name}"
        if backend.is_http2:
            line += " alpn h2" * url.tls + " proto h2"
        return line

    def _detour_server(self) -> str:
        """The backup server that leads to the `detour` frontend. Without a limit it would take no queued request."""
        address = self._site.inner_socket(layout.DETOUR_SUFFIX)
        limit = self._config.limits.connections
        return f"server {layout.DETOUR_SERVER} {address} backup non-stick send-proxy-v2 maxconn {limit}"

    def _peers(self) -> Lines:
        config, site = self._config, self._site
        yield "# The daemon adds a server for each peer. The weights are for a request whose chosen site fails."
        yield "balance roundrobin"
        yield "http-reuse always"
        yield from self._timeouts()
        yield "retry-on conn-failure empty-response 502 503"
        yield f"timeout check {duration(config.timeouts.connect_s)}"
        yield f"http-request disable-l7-retry unless {_IDEMPOTENT}"
        yield f"acl chosen {part('txn.chosen', ID)} -m int gt {LOCAL_ID}"
        yield f"http-request track-sc1 {part('txn.chosen', ID)},add({self._base}) table {COUNTS} if chosen !{UPGRADE}"
        yield "# Otherwise a user could list the relay headers in Connection, and have the peer drop them."
        yield "http-request del-header connection"
        yield f"http-request set-header connection upgrade if {UPGRADE}"
        yield from self._grpc()
        headers = {
            relay_headers.RELAY: relay_headers.version_for(self._service).decode(),
            relay_headers.CLUSTER: name_in_format(config.cluster),
            relay_headers.FROM: site.name,
        } | ({} if self._service == DEFAULT else {relay_headers.SERVICE: self._service})
        yield from (f"http-request add-header {header_name(name)} {value}" for name, value in headers.items())
        yield f"http-send-name-header {header_name(relay_headers.TO)}"
        if config.affinity:
            yield from self._remember_site(part("txn.chosen", ID))
            yield f"http-request add-header {header_name(relay_headers.HELD)} 1 if follows-key"
            if config.affinity.kind == "source":
                yield f"http-request add-header {header_name(relay_headers.SOURCE)} %[var(txn.source)]"
        yield f"http-response set-var(txn.present) res.hdr_val({header_name(relay_headers.IN_FLIGHT)})"
        yield f"http-response set-var(txn.refused) res.fhdr({header_name(relay_headers.REFUSED)}),bytes(0,24),hex"
        spent = f"res.fhdr({header_name(relay_headers.TIMING)}),regsub(^\\d*\\s,),add(0)"
        yield f"http-response set-var(txn.spent) '{spent}' if {found('txn.began')}"
        yield _NOTE_LENGTH
        yield from self._trailers_only()
        yield "# Requests that chose at the same moment may together exceed the handshake cap. Weights then decide."
        yield f"http-request set-var(txn.wall) {part('txn.chosen', HANDSHAKE_CAP)} unless {found('txn.held')}"
        yield f"acl walled sc1_conn_cur,sub(1),mul({LOAD_STEPS}),sub(txn.wall) -m int gt 0"
        yield f"use-server %[{part('txn.chosen', SERVER)}] if chosen !walled"
        yield "# A retry passes over a backup while any peer counts as up, so the fallback also has a small weight."
        address = site.inner_socket(layout.FALLBACK_SUFFIX)
        state = f"track {self._local}/{self._slots[0].server}" if self._slots else "disabled"
        yield f"server {layout.FALLBACK_SERVER} {address} non-stick weight 1 {state}"
        yield f"server {layout.LAST_RESORT_SERVER} {address} non-stick backup"

    def _table(self, columns: str) -> Lines:
        """A stick table of affinity keys, which the next process inherits at a reload."""
        if affinity := self._config.affinity:
            table = f"type binary len {matching.KEY_BYTES} size {affinity.max_keys} expire {duration(affinity.idle_s)}"
            yield f"stick-table {table} peers {layout.SITES} {columns}".rstrip()

    def _stick_locally(self) -> Lines:
        """Records that the key is at this site, and keeps it at one backend."""
        if self._config.affinity:
            yield from self._remember_site(f"int({LOCAL_ID})")
            yield f"stick match var(txn.key) table {self._local}"
            yield from self._store(self._local, "")

    def _remember_site(self, site_id: str) -> Lines:
        """Stores the expression `site_id` as the key's site, and counts the request as kept there or as moved."""
        yield f"acl follows-key {site_id},sub(txn.held) -m int 0"
        yield f"http-request track-sc0 {site_id},add({self._base + Count.HELD}) table {COUNTS} if follows-key"
        yield f"http-request track-sc0 int({self._base + Count.MOVABLE}) table {COUNTS} if {found('txn.held')}"
        yield "# Store the site at once, for the key's requests that arrive before this one's response."
        yield f"http-request track-sc2 var(txn.key) table {self._sites} if {_CHOSEN_HERE}"
        yield f"http-request sc-set-gpt0(2) {site_id}"
        yield from self._store(self._sites, _CHOSEN_HERE)

    def _store(self, table: str, condition: str) -> Lines:
        """Stores the server that responded under the request's key, and under a new key in the response."""
        yield f"stick store-request var(txn.key) table {table}" + when(condition)
        if self._config.affinity and (key := matching.key_in_response(self._config.affinity)):
            given = f"{condition} {{ {word(key)} -m len gt 0 }}".lstrip()
            yield f"stick store-response {word(f'{key},{matching.DIGEST}')} table {table} if {given}"


def _grpc_health_check(host: str, service: str) -> Lines:
    """A call of `grpc.health.v1.Health/Check` as raw HTTP/2, since the body of an `http-check` cannot hold a NUL."""
    # Protobuf's field 1. The config keeps the name under 128 bytes, so its length takes one byte.
    message = b"\x0a%c%b" % (len(service), service.encode()) if service else b""
    headers = {":method": "POST", ":scheme": "http", ":path": "/grpc.health.v1.Health/Check", ":authority": host}
    headers |= {"content-type": "application/grpc", "te": "trailers"}
    block = Encoder().encode([(name.encode(), value.encode()) for name, value in headers.items()], huffman=False)
    frames = (
        SettingsFrame(),
        HeadersFrame(1, block, flags=["END_HEADERS"]),
        DataFrame(1, len(message).to_bytes(_GRPC_PREFIX_BYTES) + message, flags=["END_STREAM"]),
    )
    yield "option tcp-check"
    yield f"tcp-check send-binary {(_HTTP2_PREFACE + b''.join(frame.serialize() for frame in frames)).hex()}"
    yield f"tcp-check expect binary {_GRPC_SERVING.hex()}"
