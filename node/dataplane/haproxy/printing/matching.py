"""Rules that classify a request: its service, its route, its affinity key, and whether it authenticates a connection.

The frontends in `frontends.py` run them before a site is chosen. They leave their findings in these variables:

    txn.path     the decoded, normalised path        txn.role    the backend section for it, if it stays local
    txn.service  the name of its service             txn.source  the client's address, for affinity
    txn.route    the flags of its first route        txn.key     a digest of its affinity key
    sess.login   set once the connection has used connection-based authentication
"""

from urllib.parse import unquote_to_bytes

from node.config.http import Affinity
from node.config.services import DEFAULT, match_rules
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.printing.fragments import (
    PINNED,
    UPGRADE,
    WAITS,
    InstanceConfig,
    Lines,
    found,
    sample_argument,
    when,
    word,
)

MAX_DOT_SEGMENTS = 16
"""The ".." segments that a path may have. HAProxy's rules cannot loop, so each takes one printed substitution."""
MAX_PROXIES = 4
"""The trusted proxies that are skipped in `X-Forwarded-For`, each by one printed rule."""
KEY_BYTES = 15
DIGEST = f"sha1,bytes(0,{KEY_BYTES})"
"""Converters that hash an affinity key. The key may be a session secret, so the stick tables never hold it."""
_CONNECTION_AUTH = "{ req.fhdr(authorization) -m beg -i ntlm nego kerberos credssp }"
_DOTS = r"/\.\.(/|$)"


def _substitute(pattern: str, replacement: str, flags: str = "") -> str:
    return f"regsub({sample_argument(pattern)},{sample_argument(replacement)}{flags and ','}{flags})"


def normalise_path(site: InstanceConfig) -> Lines:
    """Decodes the path and removes its dot segments, so that no other spelling reaches another service or route."""
    config = site.config
    if not any(each.prefix for each in config.services.values()) and not has_routes(site):
        return
    # `url_dec` fails on a stray percent sign, so those are escaped first: twice, as one match can swallow the next.
    escape = _substitute("%([^0-9a-fA-F]|.[^0-9a-fA-F]|.?$)", r"%25\1", "g")
    yield "http-request set-var(txn.path) path"
    yield f"http-request set-var(txn.path) {word(f'path,{escape},{escape},url_dec')} if {{ path -m sub % }}"
    steps = [_substitute(r"/(\.?/)*(\.$)?", "/", "g"), *[_substitute(f"(/[^/]*)?{_DOTS}", "/")] * MAX_DOT_SEGMENTS]
    plain = word(",".join(["var(txn.path)", *steps]))
    yield f"http-request set-var(txn.path) {plain} if {{ var(txn.path) -m sub // /. }}"
    error = site.error(400, "http_request_error", "the path has too many dot segments")
    yield f"acl unreadable var(txn.path) -m reg {word(_DOTS)}"
    yield f"http-request deny {error} if unreadable"


def services(site: InstanceConfig) -> Lines:
    """Finds the service of a user's request from its host and path. It must follow `normalise_path`."""
    config = site.config
    if not config.services:
        return
    strip_port = _substitute(r"\.?(:[0-9]*)?$", "")
    yield f"http-request set-var(txn.host) {word(f'req.fhdr(host),lower,{strip_port}')}"
    for host, prefix, service in match_rules(config.services):
        method = "end" if host.startswith("*") else "str"
        conditions = (
            host and f"{{ var(txn.host) -m {method} -- {word(host.removeprefix('*'))} }}",
            _starts_with(prefix.encode("latin-1")),
        )
        yield f"http-request set-var(txn.service,ifnotset) str({service}){when(*conditions)}"
    if config.backend.urls:
        yield f"http-request set-var(txn.service,ifnotset) str({DEFAULT})"
    else:
        error = site.error(404, "destination_not_found", "no service of this site has that host and path")
        yield f"http-request deny {error} unless {found('txn.service')}"
    yield from site.set_base()


def has_routes(site: InstanceConfig) -> bool:
    """Whether any route changes what HAProxy does with a request."""
    return any(route.local or route.waits for each in site.services.values() for route in each.routes)


def _starts_with(prefix: bytes) -> str:
    """The condition that the path has this prefix. HAProxy ends a pattern at a NUL."""
    prefix = prefix.partition(b"\0")[0]
    return "" if prefix == b"/" else f"{{ var(txn.path) -m beg {word(prefix)} }}"


def connection_auth(proxies: str) -> Lines:
    """Marks a connection that uses connection-based authentication.

    `proxies` is a log-format string of digits. They are all 0 if the connection is one client's, and not a proxy's.
    """
    yield "# NTLM and Negotiate authenticate a connection, so the client then keeps its own, to a local backend."
    yield f"http-request set-var-fmt(sess.login) {proxies} if {_CONNECTION_AUTH}"


def role(site: InstanceConfig) -> Lines:
    """Matches the routes, declares the ACLs `pinned`, `waits` and `login`, and sets `txn.role`."""
    for index, (service, config) in enumerate(site.services.items()):
        for number, route in enumerate(config.routes if has_routes(site) else (), 1):
            methods = f"route-{index}-{number}-method" * bool(route.methods)
            yield from (f"acl {methods} method -- {word(method)}" for method in route.methods)
            condition = when(site.only(service), _starts_with(unquote_to_bytes(route.prefix)), methods)
            yield f"http-request set-var(txn.route,ifnotset) int({route.local + 2 * route.waits}){condition}"
    yield f"acl pinned {PINNED.strip('{ }')}"
    yield f"acl waits {WAITS.strip('{ }')}"
    yield "acl login var(sess.login) -m found"
    yield "# An upgrade to HTTP/2 would become a tunnel that carries requests past every rule."
    yield "http-request del-header upgrade if { req.hdr(upgrade) -m beg -i h2 }"
    yield f"http-request set-var(txn.role) str({layout.LOCAL})"
    yield f"http-request set-var(txn.role) str({layout.TUNNELS}) if waits || login || {UPGRADE}"


def source(site: InstanceConfig) -> Lines:
    """Finds the client of a user's request: the last address in `X-Forwarded-For` that is not a trusted proxy."""
    if any(each.affinity and each.affinity.kind == "source" for each in site.services.values()):
        yield "http-request set-var(txn.source) req.hdr(x-forwarded-for,-1)"
        yield from (f"acl proxy var(txn.source) -m ip {network}" for network in site.config.trusted_proxies)
        for hop in range(2, MAX_PROXIES + 2) if site.config.trusted_proxies else ():
            yield f"http-request set-var(txn.source) req.hdr(x-forwarded-for,-{hop}) if proxy"


def keys(site: InstanceConfig) -> Lines:
    """Sets `txn.key` if the request has its service's affinity key."""
    for service, config in site.services.items():
        if config.affinity:
            key = _key_in_request(config.affinity)
            condition = when(site.only(service), f"{{ {word(key)} -m len gt 0 }}")
            yield f"http-request set-var(txn.key) {word(f'{key},{DIGEST}')}{condition}"


def _key_in_request(affinity: Affinity) -> str:
    name = sample_argument(affinity.name)
    fetches = {"header": f"req.fhdr({name},1)", "cookie": f"req.cook({name})", "query": f"urlp({name},&),url_dec"}
    return fetches.get(affinity.kind, "var(txn.source)")


def key_in_response(affinity: Affinity) -> str | None:
    """The sample fetch for a key that a response gives its client, if this kind of key can be given."""
    name = sample_argument(affinity.name)
    return {"header": f"res.fhdr({name},1)", "cookie": f"res.cook({name})"}.get(affinity.kind)
