"""The site's services as they come and go with its config."""

from collections.abc import Iterator, Mapping

from node.config import Config
from node.config.services import DEFAULT
from node.dataplane.builtin.proxy.directory import Directory
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.proxy.site import ProxyContext
from node.dataplane.builtin.upstream.dialer import BackendContexts, backend_contexts

Prepared = Mapping[str, tuple[Config, BackendContexts | None]]


def prepare(config: Config) -> Prepared:
    """All that can fail in taking a config. Raises UserError."""
    return {name: (each, backend_contexts(each.backend)) for name, each in config.by_service().items()}


class ServiceProxies:
    def __init__(self, site: ProxyContext, prepared: Prepared) -> None:
        self.site = site
        self.by_name: dict[str, ServiceProxy] = {}
        self._removed: list[ServiceProxy] = []
        """They take no new request, and stay until their last one has ended."""
        self.configure(prepared)

    def __iter__(self) -> Iterator[ServiceProxy]:
        return iter([*self.by_name.values(), *self._removed])

    def configure(self, prepared: Prepared) -> None:
        known, self.by_name = self.by_name, {}
        for name, (config, backend_tls) in prepared.items():
            if service := known.pop(name, None):
                service.configure(config, backend_tls)
            self.by_name[name] = service or ServiceProxy(self.site, name, config, backend_tls)
        self._removed += known.values()
        self.default = self.by_name[DEFAULT]
        """It also counts the requests that are no service's."""
        self.directory = Directory(self.default.config, self.by_name)

    def sweep(self, now: float) -> None:
        for service in self:
            service.sweep(now)
        for service in [each for each in self._removed if not (each.stats.open_requests or each.attempts)]:
            self._removed.remove(service)
            service.close_pools()
