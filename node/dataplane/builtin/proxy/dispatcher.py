"""Where requests enter `proxy/`: finds the service of each, and makes its `Transaction`.

A *service* is one application behind this site. A user's request is matched by `Host` and path, much as nginx picks a
`server` and a `location`. A request that a peer (another site) has relayed names its service in a header.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache

from node.config import Config
from node.config.services import DEFAULT, match_rules
from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.heads import RequestHead
from node.dataplane.builtin.http.streams import Downstream
from node.dataplane.builtin.proxy import rewrite
from node.dataplane.builtin.proxy.admission import normalised_path
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ProxyContext, ServiceProxy
from node.dataplane.builtin.proxy.transaction import Transaction
from node.dataplane.builtin.upstream.dialer import BackendContexts, backend_contexts
from node.peer import relay_headers

HOST_CACHE_SIZE = 1024  # Host values whose candidate services are cached
MAX_HOST_BYTES = 300  # room for a DNS name and a port; a longer Host matches only the rules that name no host
_RELAY = relay_headers.RELAY.lower()
_SERVICE = relay_headers.SERVICE.lower()
_PORT = re.compile(rb"\.?(:[0-9]*)?\Z")  # and the trailing dot of a fully qualified name

PreparedServices = Mapping[str, tuple[Config, BackendContexts | None]]


def prepare(config: Config) -> PreparedServices:
    """Load each service's TLS contexts, so that `ServiceTable.configure` cannot fail halfway. Raises UserError."""
    return {name: (each, backend_contexts(each.backend)) for name, each in config.by_service().items()}


class ServiceTable:
    """The site's services, which come and go with reloads, and the rules that match requests to them."""

    def __init__(self, site: ProxyContext, prepared: PreparedServices) -> None:
        self.site = site
        self.by_name: dict[str, ServiceProxy] = {}
        self._removed: list[ServiceProxy] = []
        """Services that a reload has removed. They take no new request, and stay until their last one has ended."""
        self.configure(prepared)

    def __iter__(self) -> Iterator[ServiceProxy]:
        return iter([*self.by_name.values(), *self._removed])

    def configure(self, prepared: PreparedServices) -> None:
        """Apply a config. Services that remain in it keep their state."""
        known, self.by_name = self.by_name, {}
        for name, (config, backend_tls) in prepared.items():
            if service := known.pop(name, None):
                service.configure(config, backend_tls)
            self.by_name[name] = service or ServiceProxy(self.site, name, config, backend_tls)
        self._removed += known.values()
        self.default = self.by_name[DEFAULT]
        """The service of the top-level `[backend]`. It always exists, and counts the requests that match no service."""

        config = self.default.config
        self._fallback = self.default if config.backend.urls else None
        self._hosted = {
            name.encode(): self.by_name[name] for name, each in config.services.items() if each.backend.urls
        }
        self._rules_by_host: defaultdict[bytes, list[tuple[bytes, ServiceProxy]]] = defaultdict(list)
        for host, prefix, name in match_rules(config.services):
            self._rules_by_host[host.encode()].append((prefix.encode("latin-1"), self.by_name[name]))
        self._cached_candidates = lru_cache(HOST_CACHE_SIZE)(self._candidates)

    def sweep(self, now: float) -> None:
        """Apply every service's timeouts, and drop the removed services that have finished their requests."""
        for service in self:
            service.sweep(now)
        for service in [each for each in self._removed if not (each.stats.open_requests or each.attempts)]:
            self._removed.remove(service)
            service.close_pools()

    def for_user(self, head: RequestHead) -> ServiceProxy | None:
        """The service of a user's request. The most specific host wins, and then the longest path prefix."""
        if not self._rules_by_host:
            return self._fallback
        host = head.host
        prefixes, by_prefix = self._cached_candidates(host if host and len(host) <= MAX_HOST_BYTES else b"")
        found = prefixes.match(normalised_path(head.target)) if prefixes else None
        return by_prefix[found[0]] if found else by_prefix.get(b"/", self._fallback)

    def for_peer(self, head: RequestHead) -> ServiceProxy | None:
        """The service of a relayed request. Host and path are ignored, since the peer may have other rules."""
        if head.held.get(_RELAY) == relay_headers.SERVICE_VERSION:
            return self._hosted.get(head.held.get(_SERVICE, b""))
        return self._fallback

    def _candidates(self, host: bytes) -> tuple[re.Pattern[bytes] | None, dict[bytes, ServiceProxy]]:
        """Return a pattern that tries this host's prefixes in order of precedence, and the service for each prefix.

        The prefix "/" matches every path, so it hides the rules after it, and is left out of the pattern.
        """
        labels = _PORT.sub(b"", host.lower(), count=1).split(b".")
        wildcards = (b".".join([b"*", *labels[start:]]) for start in range(1, len(labels)))
        by_prefix: dict[bytes, ServiceProxy] = {}
        for name in (b".".join(labels), *wildcards, b""):
            for prefix, service in self._rules_by_host.get(name, ()):
                if b"/" not in by_prefix:
                    by_prefix.setdefault(prefix, service)
        choices = b"|".join(re.escape(prefix) for prefix in by_prefix if prefix != b"/")
        return re.compile(choices) if choices else None, by_prefix


class Dispatcher:
    """The `Handler` (see `http/streams.py`) of one listener: either the users' or the one for peers."""

    def __init__(self, services: ServiceTable, for_peers: bool) -> None:
        self._services = services
        self._for_peers = for_peers

    def open(self, stream: Downstream, head: RequestHead, now: float) -> Transaction:
        """Make the transaction for a request. If it matches no service, the transaction fails as it starts."""
        services = self._services
        service = services.for_peer(head) if self._for_peers else services.for_user(head)
        request = Request(head, service.name if service else None, now)
        return Transaction(service or services.default, stream, request, self._for_peers, now)

    def refuse(self, stream: Downstream, fault: Fault, is_grpc: bool, now: float) -> None:
        """Count, log and respond to a request that the HTTP layer has rejected, such as a malformed one."""
        site, stats = self._services.site, self._services.default.stats
        stats.errors[fault.error] += 1
        (stats.from_peers if self._for_peers else stats.from_users)[fault.status // 100] += 1
        if site.access_log:
            address = stream.client.address.decode()
            site.access_log.add({"client": address, "status": fault.status, "error": fault.error})
        response, body = rewrite.error_response(fault, site.encoded_name, is_grpc)
        headers = rewrite.fault_header(fault, reached_backend=False) if self._for_peers else b""
        stream.send_response(response, headers, body, b"", now)
