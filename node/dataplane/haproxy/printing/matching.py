"""Rules that tell what a request is: its service, its route, its affinity key, and whether it logs in."""

from urllib.parse import unquote_to_bytes

from node.config.http import Affinity
from node.config.services import DEFAULT, match_rules
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.printing.fragments import PINNED, UPGRADE, WAITS, InstanceConfig, Lines, found, when
from node.dataplane.haproxy.syntax import sample_argument, word

MAX_DOT_SEGMENTS = 16
MAX_PROXIES = 4
KEY_BYTES = 15
DIGEST = f"sha1,bytes(0,{KEY_BYTES})"
"""The tables hold no key itself."""
_CONNECTION_AUTH = "{ req.fhdr(authorization) -m beg -i ntlm nego kerberos credssp }"
_DOTS = r"/\.\.(/|$)"


def _substitute(pattern: str, replacement: str, flags: str = "") -> str:
    return f"regsub({sample_argument(pattern)},{sample_argument(replacement)}{flags and ','}{flags})"


def normalise_path(site: InstanceConfig) -> Lines:
    """As a backend may read it, so that no other spelling leads to another service or route."""
    config = site.config
    if not any(each.prefix for each in config.services.values()) and not has_routes(site):
        return
    # Twice, since one match can swallow the next percent sign.
    mend = _substitute("%([^0-9a-fA-F]|.[^0-9a-fA-F]|.?$)", r"%25\1", "g")
    yield "http-request set-var(txn.path) path"
    yield f"http-request set-var(txn.path) {word(f'path,{mend},{mend},url_dec')} if {{ path -m sub % }}"
    steps = [_substitute(r"/(\.?/)*(\.$)?", "/", "g"), *[_substitute(f"(/[^/]*)?{_DOTS}", "/")] * MAX_DOT_SEGMENTS]
    plain = word(",".join(["var(txn.path)", *steps]))
    yield f"http-request set-var(txn.path) {plain} if {{ var(txn.path) -m sub // /. }}"
    error = site.error(400, "http_request_error", "the path has too many dot segments")
    yield f"acl unreadable var(txn.path) -m reg {word(_DOTS)}"
    yield f"http-request deny {error} if unreadable"


def services(site: InstanceConfig) -> Lines:
    """For a user's request. It needs `normalise_path`."""
    config = site.config
    if not config.services:
        return
    bare = _substitute(r"\.?(:[0-9]*)?$", "")
    yield f"http-request set-var(txn.host) {word(f'req.fhdr(host),lower,{bare}')}"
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
    return any(route.local or route.waits for each in site.services.values() for route in each.routes)


def _starts_with(prefix: bytes) -> str:
    prefix = prefix.partition(b"\0")[0]
    return "" if prefix == b"/" else f"{{ var(txn.path) -m beg {word(prefix)} }}"


def connection_auth(proxies: str) -> Lines:
    """`proxies` is a format whose digits are all 0 if the connection is one client's alone."""
    yield "# NTLM and Negotiate log in a connection, so from then on the client keeps its own, at this site."
    yield f"http-request set-var-fmt(sess.login) {proxies} if {_CONNECTION_AUTH}"


def role(site: InstanceConfig) -> Lines:
    """Sets the ACLs `pinned`, `waits` and `login`, and the section that serves the request if it stays."""
    for index, (service, config) in enumerate(site.services.items()):
        for number, route in enumerate(config.routes if has_routes(site) else (), 1):
            methods = f"route-{index}-{number}-method" * bool(route.methods)
            yield from (f"acl {methods} method -- {word(method)}" for method in route.methods)
            condition = when(site.only(service), _starts_with(unquote_to_bytes(route.prefix)), methods)
            yield f"http-request set-var(txn.route,ifnotset) int({route.local + 2 * route.waits}){condition}"
    yield f"acl pinned {PINNED.strip('{ }')}"
    yield f"acl waits {WAITS.strip('{ }')}"
    yield "acl login var(sess.login) -m found"
    yield "# A tunnel of HTTP/2 would carry requests past every rule."
    yield "http-request del-header upgrade if { req.hdr(upgrade) -m beg -i h2 }"
    yield f"http-request set-var(txn.role) str({layout.LOCAL})"
    yield f"http-request set-var(txn.role) str({layout.TUNNELS}) if waits || login || {UPGRADE}"


def source(site: InstanceConfig) -> Lines:
    """The client of a user's request: the last hop that is no trusted proxy."""
    if any(each.affinity and each.affinity.kind == "source" for each in site.services.values()):
        yield "http-request set-var(txn.source) req.hdr(x-forwarded-for,-1)"
        yield from (f"acl proxy var(txn.source) -m ip {network}" for network in site.config.trusted_proxies)
        for hop in range(2, MAX_PROXIES + 2) if site.config.trusted_proxies else ():
            yield f"http-request set-var(txn.source) req.hdr(x-forwarded-for,-{hop}) if proxy"


def keys(site: InstanceConfig) -> Lines:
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
    """The key that an answer gives its client."""
    name = sample_argument(affinity.name)
    return {"header": f"res.fhdr({name},1)", "cookie": f"res.cook({name})"}.get(affinity.kind)
