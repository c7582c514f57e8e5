"""The settings that the data plane reads: backends and health checks, affinity, routes, limits and timeouts.

`Config` inherits them as top-level keys from `HttpSettings`, and a named service may override several.
"""

import re
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, model_validator

from node.config.fields import HostPort, RelativePath, Section

# The range of a request's cost, in units of work. An ordinary request costs 1.
MIN_COST = 0.001
MAX_COST = 1000.0
MAX_BACKENDS = 256  # for one service
MAX_ROUTES = 256
MAX_SOCKET_PATH_BYTES = 107  # Linux's sun_path, less its NUL
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]{1,64}")
_PATH = re.compile(r"/[!-~]{0,1023}")


class BackendUrl(NamedTuple):
    """A parsed entry of `backend.urls`: an HTTP or HTTPS origin, or a Unix socket."""

    address: HostPort
    """For a Unix socket this is never connected to, and serves only as the `Host` of health checks."""
    tls: bool
    path: str | None = None
    """The path of a Unix socket, or None for TCP."""

    @classmethod
    def parse(cls, url: str) -> Self:
        if url[:5].lower() == "unix:":
            return cls(HostPort("localhost", 80), False, _socket_path(url))
        fault = ValueError(f'{url!r} is not "http://host:port", "https://host:port" or "unix:/path"')
        try:
            parts = urlsplit(url)
            host, tls = parts.hostname, parts.scheme == "https"
            if parts.scheme not in ("http", "https") or not host or not url.isprintable():
                raise fault
            port = (443 if tls else 80) if parts.port is None else parts.port
            address = HostPort.parse(str(HostPort(host, port)))
        except ValueError:
            raise fault from None
        if parts.path not in ("", "/") or parts.query or parts.fragment or "@" in parts.netloc:
            raise ValueError("requests reach a backend unchanged, so its URL takes no user, path or query")
        return cls(address, tls)


def _socket_path(url: str) -> str:
    path = url[5:].removeprefix("//")
    if not path.startswith("/") or path.endswith("/") or not path.isprintable():
        raise ValueError(f'{url!r} is not the absolute path of a socket, such as "unix:/run/app.sock"')
    if len(path.encode()) > MAX_SOCKET_PATH_BYTES:
        raise ValueError(f"the path of a Unix socket is at most {MAX_SOCKET_PATH_BYTES} bytes long")
    return path


def _check_url(url: str) -> str:
    BackendUrl.parse(url.strip())
    return url.strip()


def _check_token(text: str) -> str:
    if not _TOKEN.fullmatch(text):
        raise ValueError(f"{text!r} is not an HTTP method or header name")
    return text


def _check_affinity_key(text: str) -> str:
    kind, _, name = (part.strip() for part in text.partition(":"))
    kind = kind.lower()
    if kind == "source" and not name:
        return kind
    if kind not in ("header", "cookie", "query") or not _TOKEN.fullmatch(name):
        raise ValueError(f'{text!r} is not "header:NAME", "cookie:NAME", "query:NAME" or "source"')
    return f"{kind}:{name}"


def _check_path(text: str) -> str:
    if not _PATH.fullmatch(text):
        raise ValueError(f'{text!r} is not a path: start with "/", and percent-encode spaces and non-ASCII letters')
    return text


def _parse_network(text: object) -> IPv4Network | IPv6Network:
    try:
        network = ip_network(str(text).strip(), strict=False)
    except ValueError:
        raise ValueError(f'{text!r} is not an IP address or a network such as "10.0.0.0/8"') from None
    if isinstance(network, IPv6Network) and (mapped := network.network_address.ipv4_mapped):
        return IPv4Network((mapped, network.prefixlen - 96))  # clients' mapped addresses are compared as IPv4 too
    return network


Seconds = Annotated[float, Field(gt=0, le=7 * 86_400)]
Token = Annotated[str, AfterValidator(_check_token)]
UrlPath = Annotated[str, AfterValidator(_check_path)]
Network = Annotated[IPv4Network | IPv6Network, PlainValidator(_parse_network), PlainSerializer(str)]


class Health(Section):
    """The `[backend.health]` table: when a backend is marked down, and how it comes back."""

    path: UrlPath | None = None
    """Turns active checks on: a GET of this path must return 2xx or 3xx."""
    grpc_service: str | None = Field(default=None, pattern=r"^[!-~]{0,127}$")
    """Turns active checks on: gRPC's health check must report SERVING for this name. "" is the whole server."""
    host: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_.:\[\]-]{1,260}$")
    """The `Host` header of checks. The backend's own address when left out."""
    interval_s: Seconds = 1.0
    """The time between active checks, and between probes of a backend that is down."""
    timeout_s: Seconds = 2.0
    failures: int = Field(default=3, ge=1, le=1000)
    """Consecutive failed checks or connections that mark a backend down. As many failed requests trigger a check."""
    ramp_s: float = Field(default=5.0, ge=0, le=3600)
    """Slow start: a recovered backend's weight rises to full over this time."""

    @property
    def is_active(self) -> bool:
        return self.path is not None or self.grpc_service is not None

    @model_validator(mode="after")
    def _one_kind_of_check(self) -> Self:
        if self.path is not None and self.grpc_service is not None:
            raise ValueError("a backend has one active check: keep either path or grpc_service")
        return self


class BackendConfig(Section):
    """The `[backend]` table: this site's servers for one service."""

    urls: tuple[Annotated[str, AfterValidator(_check_url)], ...] = Field(min_length=1, max_length=MAX_BACKENDS)
    concurrency: int | None = Field(default=None, ge=1, le=100_000)
    """The most requests at all the backends together; further ones queue. When left out, it is estimated."""
    protocol: Literal["http1", "http2"] = "http1"
    """gRPC needs "http2"."""
    ca: RelativePath | None = None
    """Verifies `https://` backends, in place of the system's trust store."""
    tls_name: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}$")
    """For `https://` backends: the SNI, and the name that is verified. The URL's host when left out."""
    health: Health = Health()

    @property
    def is_http2(self) -> bool:
        return self.protocol == "http2"

    @model_validator(mode="after")
    def _grpc_needs_http2(self) -> Self:
        if self.health.grpc_service is not None and not self.is_http2:
            raise ValueError('health.grpc_service needs protocol = "http2"')
        return self

    @model_validator(mode="after")
    def _no_backend_twice(self) -> Self:
        if len({BackendUrl.parse(url) for url in self.urls}) < len(self.urls):
            raise ValueError("urls names the same backend twice")
        return self


NO_BACKEND = BackendConfig.model_construct(set(), urls=())
"""Stands for a `[backend]` that is left out. It skips validation, which demands at least one URL."""


class Affinity(Section):
    """The `[affinity]` table: requests with the same key return to the same site and backend."""

    key: Annotated[str, AfterValidator(_check_affinity_key)]
    """Where to find a request's key: "header:NAME", "cookie:NAME", "query:NAME" or "source" (the client's address)."""
    worth_ms: float | None = Field(default=None, ge=0, le=3_600_000)
    """A key moves elsewhere only to save more latency than this. When left out, it moves only after a failure."""
    max_keys: int = Field(default=100_000, ge=1, le=10_000_000)
    idle_s: Seconds = 3600.0
    """A key that is not seen for this long is forgotten."""

    @property
    def kind(self) -> str:
        """One of header, cookie, query and source."""
        return self.key.partition(":")[0]

    @property
    def name(self) -> str:
        """The name of the header, cookie or query parameter."""
        return self.key.partition(":")[2]


class Route(Section):
    """One of `[[routes]]`. The first route that matches a request applies to it."""

    prefix: UrlPath = "/"
    """The path starts with this text."""
    methods: tuple[Annotated[Token, AfterValidator(str.upper)], ...] = ()
    """Empty for every method."""
    local: bool = False
    """The request is never relayed: it runs at this site, or fails."""
    cost: float = Field(default=1.0, ge=MIN_COST, le=MAX_COST)
    """The request's units of work."""
    waits: bool = False
    """The request mostly waits, as a long poll does. It takes no concurrency slot, and is not measured as load."""


class CertificateFiles(Section):
    """A certificate and its key, as PEM files. `cert` holds the whole chain."""

    cert: RelativePath
    key: RelativePath


class ListenTls(CertificateFiles):
    """The `[listen_tls]` table: TLS for this site's users."""

    others: tuple[CertificateFiles, ...] = Field(default=(), max_length=256)
    """Further certificates. Each is presented to the clients that ask for one of its names by SNI."""


class Limits(Section):
    """The `[limits]` table: bounds on connections, queues, sizes and retries."""

    connections: int = Field(default=10_000, ge=1, le=1_000_000)
    """Open connections on `listen`, and again on `relay_listen`. As many HTTP/2 streams may be open in all."""
    streams: int = Field(default=1000, ge=1, le=100_000)
    """Open streams on one user's HTTP/2 connection."""
    resets_per_s: int = Field(default=200, ge=1, le=1_000_000)
    """The streams a second that a user's HTTP/2 connection may reset, or have refused, before it is closed."""
    queue: int = Field(default=1024, ge=0, le=1_000_000)
    """Requests that may wait for a backend."""
    target_bytes: int = Field(default=16_384, ge=256, le=1 << 20)
    """The request target: the path and the query."""
    header_bytes: int = Field(default=65_536, ge=1024, le=1 << 20)
    """The start line and all headers of a request or a response."""
    replay_bytes: int = Field(default=65_536, ge=0, le=64 << 20)
    """A request body up to this size is kept, so that the request can be retried or replicated."""
    retries: int = Field(default=2, ge=0, le=10)
    """The most retries of one request."""
    retry_budget: float = Field(default=0.2, ge=0, le=1)
    """The retries that each request adds to a shared budget: 0.2 allows one retry for every five requests."""


class Timeouts(Section):
    """The `[timeouts]` table. Each docstring says what the time is allowed for."""

    connect_s: Seconds = 2.0
    """For a connection to a backend or a peer, TLS included."""
    header_s: Seconds = 10.0
    """For a client to send a request's line and all its headers."""
    queue_s: Seconds = 5.0
    """For a request to wait for a backend."""
    idle_s: Seconds = 60.0
    """For a request in progress to move no byte either way, the wait for its response included."""
    keepalive_s: Seconds = 75.0
    """For a client's connection to stay open between requests."""
    tunnel_s: Seconds = 3600.0
    """For a WebSocket or a gRPC stream to move no byte."""
    drain_s: Seconds = 30.0
    """For requests in flight to finish when the daemon stops."""


class HttpSettings(Section):
    """The top-level keys that the data plane reads."""

    backend: BackendConfig = NO_BACKEND
    affinity: Affinity | None = None
    routes: tuple[Route, ...] = Field(default=(), max_length=MAX_ROUTES)
    trusted_proxies: tuple[Network, ...] = Field(default=(), max_length=1000)
    """Clients whose `X-Forwarded-*` headers and cost header are trusted."""
    proxy_protocol: bool = False
    """`listen` expects a PROXY header, version 1 or 2, from `trusted_proxies` only."""
    cost_header: Token | None = None
    """A header in which a trusted proxy gives a request's cost. It overrides the route's."""
    server_timing: bool = True
    """Adds a `Server-Timing` header to responses."""
    access_log: RelativePath | None = None
    """One JSON line for each request. Write "/dev/stdout" for standard output."""
    listen_tls: ListenTls | None = None
    listen_http2: bool = True
    """Whether `listen` speaks HTTP/2 beside HTTP/1."""
    limits: Limits = Limits()
    timeouts: Timeouts = Timeouts()

    @model_validator(mode="after")
    def _proxy_features_need_trusted_proxies(self) -> Self:
        if self.cost_header and not self.trusted_proxies:
            raise ValueError("cost_header is believed only from trusted_proxies, which is empty: list their addresses")
        if self.proxy_protocol and not self.trusted_proxies:
            raise ValueError("proxy_protocol is taken only from trusted_proxies, which is empty: list their addresses")
        return self
