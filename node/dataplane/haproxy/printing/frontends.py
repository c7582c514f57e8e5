"""The four frontends of HAProxy's configuration, which `layout.py` draws.

`users` takes the site's own users, and `relay` the requests that other sites send. The other two are internal, and let
a request that has failed in one backend section cross to another.

Every rule before the first `allow` in `users` runs for every request, and lowers HAProxy's top rate. Measure a change
there with `nearload bench forward --only steered`.
"""

from node.config.fields import HostPort
from node.config.services import DEFAULT
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.layout import Acl, Count
from node.dataplane.haproxy.printing import choice, matching
from node.dataplane.haproxy.printing.fragments import (
    LOG,
    PREFIX,
    STAY_LOCAL,
    STAY_LOCAL_PORT,
    InstanceConfig,
    Lines,
    found,
    header_name,
    word,
)
from node.peer import relay_headers
from node.peer.relay_headers import encode_name

_DISABLE_LOG = "http-request set-log-level silent"
# One header is saved first, for the gRPC rules in `backends.py`.
_DROP_RELAY_HEADERS = (
    f"http-request set-var(txn.bodiless) req.fhdr({header_name(relay_headers.BODILESS)})",
    f"http-request del-header {PREFIX} -m beg",
)


def _bind(address: HostPort) -> str:
    return f"bind {address}" + " v4v6" * (address.is_wildcard and ":" in address.host)


def users(site: InstanceConfig) -> Lines:
    """The frontend on `listen`. It classifies each user's request, and chooses its site."""
    config, tls = site.config, ""
    if config.listen_tls:
        certificates = (word(each.cert) for each in (config.listen_tls, *config.listen_tls.others))
        tls = f" ssl crt {' crt '.join(certificates)} alpn {'h2,' * config.listen_http2}http/1.1"
    yield _bind(site.listen) + tls
    yield f"maxconn {config.limits.connections}"
    if not config.listen_http2:
        yield "option disable-h2-upgrade"
    yield from LOG
    yield from (f"acl trusted src {network}" for network in config.trusted_proxies)
    if config.proxy_protocol:
        yield "tcp-request connection reject unless trusted"
        yield "tcp-request connection expect-proxy layer4"
    yield "# Formatting an address is slow, so it is done once for a connection."
    unmapped = ",regsub(^::ffff:,)" * (":" in site.listen.host or config.proxy_protocol)
    yield f"tcp-request session set-var-fmt(sess.client) %[src{unmapped}]"
    yield _DISABLE_LOG
    if "target_bytes" in config.limits.model_fields_set:
        error = site.error(414, "http_request_error", "the target is longer than limits.target_bytes")
        yield f"http-request deny {error} if {{ url,length gt {config.limits.target_bytes} }}"
    proxies = "".join(f"%[req.fhdr_cnt({name})]" for name in ("via", "forwarded", "x-forwarded-for"))
    yield from matching.connection_auth(proxies)
    if config.trusted_proxies:
        yield f"http-request set-var(sess.login) str(1) if {found('sess.login')} trusted"
    yield from _forwarding(site)
    yield from (site.sampled(Acl.SAMPLED_USERS), choice.local_busy_acl(site))
    sampled = "sampled"
    if not (config.services or site.has_affinity or matching.has_routes(site)):
        yield "# The fast path: most requests stay local, and need no further rule."
        yield "acl unusual req.hdr(upgrade) -m found"
        yield "acl unusual var(sess.login) -m found"
        yield "http-request allow unless crowded || unusual || sampled"
        sampled = "!crowded !unusual || sampled"
    yield from _classify(site)
    yield from site.time_sampled(sampled)
    yield from site.count_local()
    yield from choice.choose(site)
    yield from choice.to_peers(site)
    yield from site.use_backend()
    yield f"http-after-response del-header {PREFIX} -m beg"


def _classify(site: InstanceConfig) -> Lines:
    yield from matching.normalise_path(site)
    yield from matching.services(site)
    yield from matching.role(site)
    yield from matching.source(site)
    yield from matching.keys(site)


def _forwarding(site: InstanceConfig) -> Lines:
    """Sets `X-Forwarded-*` and `Via`, and removes the headers that only a trusted proxy or another site may send."""
    config = site.config
    yield '# CGI and WSGI read "_" as "-", so those spellings would forge the headers that name the client.'
    forged = "forwarded$|x[-_]forwarded[-_]"
    if config.trusted_proxies:
        yield f"http-request del-header '^({PREFIX}|x_forwarded[-_]|x-forwarded_)' -m reg"
        yield f"http-request del-header '^({forged})' -m reg unless trusted"
    else:
        yield f"http-request del-header '^({PREFIX}|{forged})' -m reg"
    yield "http-request add-header x-forwarded-for %[var(sess.client)]"
    for name, value in (("proto", "https" if config.listen_tls else "http"), ("host", "%[req.fhdr(host)]")):
        absent = f" unless {{ req.fhdr(x-forwarded-{name}) -m found }}" if config.trusted_proxies else ""
        yield f"http-request add-header x-forwarded-{name} {value}{absent}"
    yield f'http-request add-header via "1.1 {site.name}"'


def relay(site: InstanceConfig) -> Lines:
    """The frontend on `relay_listen`. It checks who sent each relayed request, and runs it at the local backends."""
    config, tls = site.config, ""
    if config.tls:
        tls = f" ssl crt {word(config.tls.cert)} ca-file {word(site.ca_file)} verify required"
        tls += " ssl-min-ver TLSv1.3 no-tls-tickets alpn http/1.1"
    yield _bind(site.relay_listen) + tls
    yield f"maxconn {config.limits.connections}"
    yield from (*LOG, _DISABLE_LOG)
    yield from _addressing(site)
    yield from site.set_base()
    yield site.sampled(Acl.SAMPLED_RELAY)
    yield from site.time_sampled()
    yield from _trust(site)
    for number, (service, each) in enumerate(site.services.items()):
        for slot in layout.slots(each.backend):
            yield f"acl healthy-{number} srv_is_up({layout.section(layout.LOCAL, service)}/{slot.server})"
        if each.backend.urls:
            yield f"http-request deny deny_status 503 if {site.only(service)} !healthy-{number}"
    yield f"http-request set-var(txn.cost) req.fhdr({header_name(relay_headers.COST)}),bytes(0,24),hex"
    yield from site.count_local()
    yield from matching.normalise_path(site)
    yield from matching.connection_auth(f"%[req.fhdr_cnt({header_name(relay_headers.TO)})]")
    yield from matching.role(site)
    held = f"{{ req.fhdr({header_name(relay_headers.HELD)}) -m found }} !waits !login"
    yield f"http-request track-sc0 int({Count.HELD_RELAYS}){site.add_base} table {layout.COUNTS} if {held}"
    if site.has_affinity:
        yield "http-request set-var(txn.source) req.hdr(x-forwarded-for,-1)"
        yield f"http-request set-var(txn.source) req.fhdr({header_name(relay_headers.SOURCE)})"
        yield from matching.keys(site)
    yield from _DROP_RELAY_HEADERS
    yield "# A relayed request runs here or nowhere."
    yield STAY_LOCAL
    yield from site.use_backend()
    yield f"http-response del-header {PREFIX} -m beg unless {{ srv_name {layout.DETOUR_SERVER} }}"
    # Responses tell the sender how busy the site is. One instance of several does not know that.
    for service in site.services if len(config.dataplane.all_instances) == 1 else ():
        local, in_flight = layout.section(layout.LOCAL, service), header_name(relay_headers.IN_FLIGHT)
        yield f"http-response set-header {in_flight} %[be_conn({local}),sub(1)] if {{ be_name {local} }}"


def _addressing(site: InstanceConfig) -> Lines:
    """Sets `txn.service` from the relay headers, and refuses a request that is not meant for this site.

    The host and path are ignored: the sender has already chosen the service, perhaps by other rules than this site's.
    """
    config = site.config
    version = f"req.fhdr({header_name(relay_headers.RELAY)},1) -m str"
    for service, each in site.services.items():
        if each.backend.urls:
            condition = f"{{ {version} {relay_headers.version_for(service).decode()} }}"
            if service != DEFAULT:
                condition += f" {{ req.fhdr({header_name(relay_headers.SERVICE)},1) -m str -- {service} }}"
            yield f"http-request set-var(txn.service) str({service}) if {condition}"
    cluster = encode_name(config.cluster).decode()
    yield f"acl this-cluster req.fhdr({header_name(relay_headers.CLUSTER)}) -m str -- {cluster}"
    spellings = dict.fromkeys((encode_name(config.name).decode(), layout.peer_server(config.name)))
    for name in (relay_headers.TO, relay_headers.RESERVED_TO):
        yield f"acl this-site req.fhdr({header_name(name)}) -m str -- {' '.join(spellings)}"
    yield f"acl one-sender req.fhdr_cnt({header_name(relay_headers.FROM)}) eq 1"
    details = "not a relay of this version, in this cluster, to a service of this site"
    error = site.refusal(421, "http_request_denied", details, "misdirected")
    yield f"http-request deny {error} unless {found('txn.service')} this-cluster this-site one-sender"


def _trust(site: InstanceConfig) -> Lines:
    """Refuses a sender whose certificate has another name, or that the `[trust]` lists exclude."""
    yield f"http-request set-var(txn.from) req.fhdr({header_name(relay_headers.FROM)}),url_dec,hex"
    yield "acl named var(txn.from) -m len gt 0"
    details = "this site does not serve the sender"
    refuse = "http-request deny " + site.refusal(403, "http_request_denied", details, "untrusted")
    certified = " { ssl_c_s_dn(CN),hex,strcmp(txn.from) eq 0 }" if site.config.tls else ""
    yield f"{refuse} unless named{certified}"
    sender = f"{layout.SENDER_MARK}%[var(txn.from)]{layout.SENDER_MARK}"
    yield f"http-request set-var-fmt(txn.sender) {sender}"
    if site.config.services:
        yield f"http-request set-var-fmt(txn.sender) %[var(txn.service)]:{sender} unless {site.only(DEFAULT)}"
    yield "# The lists printed here apply until the daemon has filled the ACLs allowed and denied."
    yield from (f"acl {acl} always_false" for acl in ("printed-allowed", "printed-denied"))
    for service, config in site.services.items():
        for acl, names in zip(("printed-allowed", "printed-denied"), layout.senders(config.trust), strict=True):
            if names is None:
                yield f"acl {acl} var(txn.sender) -m beg {layout.any_sender(service)}"
            for name in sorted(names or ()):
                key = layout.sender_key(name, service)
                yield f"acl {acl} var(txn.sender) -m str {key}  # {encode_name(name).decode()}"
    yield f"acl as-printed int({layout.ON}) -m int -u {Acl.TRUST_AS_PRINTED} {layout.ON}"
    yield f"acl allowed var(txn.sender) -m beg -u {Acl.ALLOWED}"
    yield f"acl denied var(txn.sender) -m str -u {Acl.DENIED}"
    yield f"{refuse} if denied || !as-printed !allowed || as-printed !printed-allowed || as-printed printed-denied"


def fallback(site: InstanceConfig) -> Lines:
    """The internal frontend through which a request that failed in `peers` returns to the local backends."""
    yield "# Users' requests that no peer took."
    yield site.inner_bind(layout.FALLBACK_SUFFIX)
    yield from (*LOG, _DISABLE_LOG, *_DROP_RELAY_HEADERS, STAY_LOCAL)
    yield from _classify(site)
    yield site.sampled(Acl.SAMPLED_FALLBACK)
    yield from site.time_sampled()
    yield from site.count_local()
    yield from site.use_backend()


def detour(site: InstanceConfig) -> Lines:
    """The internal frontend through which a request leaves `local` for `peers` when every local backend is down."""
    yield "# Requests for which no backend is up. The port in the PROXY header says whether they may move."
    yield f"{site.inner_bind(layout.DETOUR_SUFFIX)} accept-proxy"
    yield f"http-request deny deny_status 503 unless {{ dst_port gt {STAY_LOCAL_PORT} }}"
    yield from _classify(site)
    yield f"http-request set-var(txn.role) str({layout.PEERS})"
    yield from site.use_backend()
