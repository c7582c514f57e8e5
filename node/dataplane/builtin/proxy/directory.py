"""Which service a request is for: a user's by its Host and path, and a peer's by what the peer says."""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

from node.config import Config
from node.config.services import DEFAULT, match_rules
from node.dataplane.builtin.http.heads import RequestHead
from node.dataplane.builtin.proxy.intake import plain_path
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.peer import relay_headers

REMEMBERED_HOSTS = 1024
MAX_HOST_BYTES = 300  # a name, and a port
_RELAY = relay_headers.RELAY.lower()
_SERVICE = relay_headers.SERVICE.lower()
_PORT = re.compile(rb"\.?(:[0-9]*)?\Z")


class Directory:
    def __init__(self, config: Config, services: Mapping[str, ServiceProxy]) -> None:
        self._default = services[DEFAULT] if config.backend.urls else None
        self._hosted = {name.encode(): services[name] for name, each in config.services.items() if each.backend.urls}
        self._prefixes: defaultdict[bytes, list[tuple[bytes, ServiceProxy]]] = defaultdict(list)
        for host, prefix, name in match_rules(config.services):
            self._prefixes[host.encode()].append((prefix.encode("latin-1"), services[name]))
        self._for_host = lru_cache(REMEMBERED_HOSTS)(self._candidates)

    def for_user(self, head: RequestHead) -> ServiceProxy | None:
        if not self._prefixes:
            return self._default
        host = head.host
        prefixes, by_prefix = self._for_host(host if host and len(host) <= MAX_HOST_BYTES else b"")
        if prefixes is None:
            return by_prefix.get(b"/", self._default)
        found = prefixes.match(plain_path(head.target))
        return by_prefix[found[0]] if found else by_prefix.get(b"/", self._default)

    def for_peer(self, head: RequestHead) -> ServiceProxy | None:
        """Host and path count for nothing here: the entry site has chosen, and perhaps by other rules."""
        if head.held.get(_RELAY) == relay_headers.SERVICE_VERSION:
            return self._hosted.get(head.held.get(_SERVICE, b""))
        return self._default

    def _candidates(self, host: bytes) -> tuple[re.Pattern[bytes] | None, dict[bytes, ServiceProxy]]:
        """The prefixes that count for this host, in order, up to the first that takes every path."""
        labels = _PORT.sub(b"", host.lower(), count=1).split(b".")
        wildcards = (b".".join([b"*", *labels[start:]]) for start in range(1, len(labels)))
        by_prefix: dict[bytes, ServiceProxy] = {}
        for name in (b".".join(labels), *wildcards, b""):
            for prefix, service in self._prefixes.get(name, ()):
                if b"/" not in by_prefix:
                    by_prefix.setdefault(prefix, service)
        choices = b"|".join(re.escape(prefix) for prefix in by_prefix if prefix != b"/")
        return re.compile(choices) if choices else None, by_prefix
