"""Keeps the servers of one service's `local` section up to date: their addresses, limits and ejection.

`steered.py` calls `BackendServers` at each poll. A backend is *ejected* when outlier detection finds that it fails
requests which the other backends serve.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set

from node.config.fields import HostPort
from node.config.http import BackendUrl
from node.dataplane.contract import FAILING_STATUSES
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.peers import limit_server, move_server
from node.dataplane.haproxy.runtime import RuntimeApi
from node.dataplane.haproxy.samples import COMPLETED, NO_RESPONSE, LoggedRequest
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.stats import ServiceStats


class BackendServers:
    """One service's backends in one HAProxy process. Each method changes only what differs from the `reading`."""

    def __init__(self, service: HAProxyService, runtime: RuntimeApi, addresses: AddressBook) -> None:
        self._service = service
        self._runtime = runtime
        self._addresses = addresses
        self._local = layout.section(layout.LOCAL, service.name)
        self._tunnels = layout.section(layout.TUNNELS, service.name)
        self._checks_paused: set[str] | None = None
        self._consecutive_failures: Counter[str] = Counter()

    def warnings(self, reading: ServiceStats) -> Iterator[str]:
        urls = self._urls()
        for name, row in reading.backends.items():
            if row.up or not (url := urls.get(name.partition(".")[0])):
                continue
            if row["addr"].startswith(layout.NOWHERE):
                yield f"backend {url} is out: its name does not resolve"
            else:
                where = f" at {row['addr']}" if layout.is_named(BackendUrl.parse(url)) else ""
                cause = "it fails requests that others serve" if name in self._service.backends.ejected else row.cause
                yield f"backend {url}{where} is out: {cause}"

    async def limit(self, reading: ServiceStats, concurrency: int) -> None:
        """Divides a concurrency limit among the backends that are up. 0 lifts the limit."""
        usable = [name for name, row in reading.backends.items() if row.up or not concurrency]
        for name, limit in divide(concurrency, usable).items():
            await limit_server(self._runtime, f"{self._local}/{name}", reading.backends[name], limit)
        if not reading.health and reading.queued:
            # Setting its limit again makes the detour server take the requests that are queued for dead backends.
            limit = self._service.config.limits.connections
            await self._runtime.execute(f"set maxconn server {self._local}/{layout.DETOUR_SERVER} {limit}")

    async def eject(self, reading: ServiceStats, ejected: Set[str]) -> None:
        """Marks the `ejected` backends down, and lets the others come back.

        An ejected backend may well pass its health checks, so they are paused. It ramps up once they resume.
        """
        if self._checks_paused is None:  # a daemon that was killed may have left some paused
            self._checks_paused = {name for name, row in reading.backends.items() if not row.up} - ejected
        for name in (ejected & reading.backends.keys()) - self._checks_paused:
            await self._runtime.execute(f"disable health {self._local}/{name}")
            self._checks_paused.add(name)
            await self._runtime.execute(f"set server {self._local}/{name} health down")
        for name in self._checks_paused - ejected:
            await self._runtime.execute(f"enable health {self._local}/{name}")
            self._checks_paused.remove(name)

    async def mark_failing_down(self, reading: ServiceStats, samples: Iterable[LoggedRequest]) -> None:
        """Marks a backend down after `health.failures` consecutive failed requests, until its next good check.

        This replaces outlier detection in a configuration of format 1, which cannot run paired probes.
        """
        failures = self._consecutive_failures
        for sample in samples:
            if sample.at_backend and sample.termination in (NO_RESPONSE, COMPLETED):
                failed = sample.termination == NO_RESPONSE or sample.status in FAILING_STATUSES
                failures[sample.server] = failures[sample.server] + 1 if failed else 0
        for name, row in reading.backends.items():
            if not row.up:
                del failures[name]
            elif failures[name] >= self._service.config.backend.health.failures:
                await self._runtime.execute(f"set server {self._local}/{name} health down")

    async def follow_names(self, reading: ServiceStats) -> None:
        """Gives each address of a backend's host name a server, and disables the servers that are left over."""
        runtime = self._runtime
        for first, text in self._urls().items():
            if not layout.is_named(url := BackendUrl.parse(text)):
                continue
            rows = {name: row for name, row in reading.slots.items() if name.partition(".")[0] == first}
            working = next((row["addr"] for row in rows.values() if row.up), None)
            if not (addresses := self._addresses.choose_family(url.address, working)):
                continue
            # Format 1 has no spare servers.
            if len(rows) == 1 and (address := self._addresses.choose_one(url.address, working or "", bool(working))):
                addresses = [address]
            wanted = _assign(addresses, {name: row["addr"] for name, row in rows.items()})
            for name, row in rows.items():
                server = f"{self._local}/{name}"
                if name in wanted and str(wanted[name]) != row["addr"]:
                    self._service.backends.drop(name)  # the failures were another machine's
                    await move_server(runtime, f"{self._tunnels}/{name}", row, wanted[name])
                    await move_server(runtime, server, row, wanted[name])
                    if row.in_maintenance and name != first:
                        await runtime.execute(f"set server {server} state ready")
                elif name not in wanted and not row.in_maintenance:
                    await runtime.execute(f"set server {server} state maint")
                    # If it kept an address that later returned, it would look like a server that an operator disabled.
                    await move_server(runtime, server, row, HostPort(layout.NOWHERE, url.address.port))

    def _urls(self) -> dict[str, str]:
        """Each backend's URL, by the name of its first server."""
        return {layout.backend_server(index): url for index, url in enumerate(self._service.config.backend.urls)}


def divide(limit: int, servers: Sequence[str]) -> dict[str, int]:
    """Splits a limit evenly. HAProxy reads 0 as no limit, so each server gets at least 1, unless `limit` is 0."""
    if not limit:
        return dict.fromkeys(servers, 0)
    return {name: max(1, (limit + index) // len(servers)) for index, name in enumerate(reversed(servers))}


def _assign(addresses: list[HostPort], current: Mapping[str, str]) -> dict[str, HostPort]:
    """Assigns addresses to servers, given each server's `current` address.

    An address keeps its server, and with it its affinity entries. The first server always gets an address, because the
    fallback server in `peers` tracks its health.
    """
    unassigned = {str(address): address for address in addresses}
    wanted = {name: unassigned.pop(address) for name, address in current.items() if address in unassigned}
    wanted |= zip([name for name in current if name not in wanted], unassigned.values(), strict=False)
    if (first := next(iter(current))) not in wanted:
        wanted[first] = wanted.popitem()[1]
    return wanted
