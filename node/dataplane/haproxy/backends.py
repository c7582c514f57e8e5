"""The servers that stand for a service's backends in one HAProxy: their addresses, their limits, and blame."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Set

from node.config.fields import HostPort
from node.config.http import BackendUrl
from node.dataplane.contract import FAILING_STATUSES
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.peers import limit_server, move_server
from node.dataplane.haproxy.runtime import RuntimeApi
from node.dataplane.haproxy.samples import LoggedRequest
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.stats import ServiceStats
from node.dataplane.haproxy.weights import divide


class BackendServers:
    """For the life of one process."""

    def __init__(self, service: HAProxyService, resolver: AddressBook) -> None:
        self._service, self._resolver = service, resolver
        self._local, self._tunnels = (layout.section(role, service.name) for role in (layout.LOCAL, layout.TUNNELS))
        self._taken_out: set[str] | None = None
        self._failures: Counter[str] = Counter()

    def urls(self) -> dict[str, str]:
        return {layout.backend_server(index): url for index, url in enumerate(self._service.config.backend.urls)}

    def warnings(self, reading: ServiceStats) -> Iterator[str]:
        urls = self.urls()
        for name, row in reading.backends.items():
            if not row.up and (url := urls.get(name.partition(".")[0])):
                where = f" at {row['addr']}" * layout.is_named(BackendUrl.parse(url))
                cause = "it fails requests that others serve" if name in self._service.backends.ejected else row.cause
                if row["addr"].startswith(layout.NOWHERE):
                    where, cause = "", "its name does not resolve"
                yield f"backend {url}{where} is out: {cause}"

    async def limit(self, runtime: RuntimeApi, reading: ServiceStats, admit: int) -> None:
        """0 is no limit."""
        usable = [name for name, row in reading.backends.items() if row.up or not admit]
        for name, limit in divide(admit, usable).items():
            await limit_server(runtime, f"{self._local}/{name}", reading.backends[name], limit)
        if not reading.health and reading.queued:
            # Setting its limit makes the detour take the requests that still wait for backends that are gone.
            limit = self._service.config.limits.connections
            await runtime.execute(f"set maxconn server {self._local}/{layout.DETOUR_SERVER} {limit}")

    async def take_out(self, runtime: RuntimeApi, reading: ServiceStats, ejected: Set[str]) -> None:
        """Its checks are paused, since a blamed backend may well pass them. It ramps up once they resume."""
        if self._taken_out is None:  # a daemon that was killed may have left some
            self._taken_out = {name for name, row in reading.backends.items() if not row.up} - ejected
        for name in (ejected & reading.backends.keys()) - self._taken_out:
            await runtime.execute(f"disable health {self._local}/{name}")
            self._taken_out.add(name)
            await runtime.execute(f"set server {self._local}/{name} health down")
        for name in self._taken_out - ejected:
            await runtime.execute(f"enable health {self._local}/{name}")
            self._taken_out.remove(name)

    async def take_out_streaks(
        self, runtime: RuntimeApi, reading: ServiceStats, samples: Iterable[LoggedRequest]
    ) -> None:
        """In place of blame, for the first release's configuration, which can hold no trials."""
        for sample in samples:
            if sample.at_backend and sample.ending in ("SH", "--"):
                failed = sample.ending == "SH" or sample.status in FAILING_STATUSES
                self._failures[sample.server] = failed * (self._failures[sample.server] + 1)
        for name, row in reading.backends.items():
            if not row.up:
                del self._failures[name]
            elif self._failures[name] >= self._service.config.backend.health.failures:
                await runtime.execute(f"set server {self._local}/{name} health down")

    async def follow_names(self, runtime: RuntimeApi, reading: ServiceStats) -> None:
        for first, text in self.urls().items():
            if not layout.is_named(url := BackendUrl.parse(text)):
                continue
            rows = {name: row for name, row in reading.slots.items() if name.partition(".")[0] == first}
            working = next((row["addr"] for row in rows.values() if row.up), None)
            if not (addresses := self._resolver.addresses(url.address, working)):
                continue
            if len(rows) == 1 and (address := self._resolver.address(url.address, working or "", bool(working))):
                addresses = [address]
            wanted = _assign(addresses, {name: row["addr"] for name, row in rows.items()})
            for name, row in rows.items():
                if name in wanted and str(wanted[name]) != row["addr"]:
                    self._service.backends.drop(name)
                    for section in (self._tunnels, self._local):
                        await move_server(runtime, f"{section}/{name}", row, wanted[name])
                    if row.in_maintenance and name != first:
                        await runtime.execute(f"set server {self._local}/{name} state ready")
                elif name not in wanted and not row.in_maintenance:
                    await runtime.execute(f"set server {self._local}/{name} state maint")
                    # Or it would pass for one that an operator has disabled, should its address return.
                    await move_server(runtime, f"{self._local}/{name}", row, HostPort(layout.NOWHERE, url.address.port))


def _assign(addresses: list[HostPort], current: Mapping[str, str]) -> dict[str, HostPort]:
    """An address keeps its slot, and so its keys. But the first slot is never spare: the way home tracks it."""
    left = {str(address): address for address in addresses}
    wanted = {name: left.pop(address) for name, address in current.items() if address in left}
    wanted |= zip([name for name in current if name not in wanted], left.values(), strict=False)
    if (first := next(iter(current))) not in wanted:
        wanted[first] = wanted.popitem()[1]
    return wanted
