"""Looking names up, each in a thread of its own.

A lookup cannot be cancelled. In a shared pool, a few names whose servers are silent would hold every thread.
"""

import asyncio
import math
import socket
import threading
from collections.abc import Callable
from functools import partial

from node.config.fields import HostPort
from node.config.http import MAX_BACKENDS
from node.process.event_loop import Tasks, off_loop

MAX_LOOKUPS = 256
_lookups = threading.Semaphore(MAX_LOOKUPS)


async def resolve(host: str) -> list[str]:
    """Raises OSError and UnicodeError."""
    return await off_loop(partial(_look_up, host))


def _look_up(host: str) -> list[str]:
    if not _lookups.acquire(blocking=False):
        raise OSError(f"{MAX_LOOKUPS} other names are still being resolved")
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    finally:
        _lookups.release()
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


RESOLVE_EVERY_S = 2.0


class ResolvedName:
    """The addresses of a host. One that is an address already has only itself."""

    def __init__(self, address: HostPort, tasks: Tasks, clock: Callable[[], float], path: str | None = None) -> None:
        self.path = path
        """Of a Unix socket, which then stands in for the address."""
        self.is_fixed = address.ip is not None or path is not None
        self.ips = [path or address.host] if self.is_fixed else []
        self.reachable: set[str] = set()
        """Those whose latest dial succeeded."""
        self.error = ""
        self.changed: Callable[[], None] = lambda: None
        """Called when `ips` or `reachable` has."""
        self._host = address.host
        self._tasks = tasks
        self._clock = clock
        self._asked_at = self.resolved_at = -math.inf
        self._lookup: asyncio.Task[None] | None = None

    def refresh(self, now: float) -> None:
        if not self.is_fixed and self._lookup is None and now - self.resolved_at > RESOLVE_EVERY_S:
            self._asked_at = now
            self._lookup = self._tasks.spawn(self._resolve())

    async def fresh(self, timeout_s: float) -> None:
        """A slow resolver must not use up the time of a dial to an address that is already known."""
        self.refresh(now := self._clock())
        patience_s = self._asked_at + timeout_s / 4 - now if self.ips else timeout_s
        if self._lookup is not None and patience_s > 0:
            await asyncio.wait([self._lookup], timeout=patience_s)

    def note_dial(self, ip: str, succeeded: bool) -> None:
        if not self.is_fixed and succeeded != (ip in self.reachable):
            self.reachable ^= {ip}
            self.changed()

    async def _resolve(self) -> None:
        try:
            found = (await resolve(self._host))[: 2 * MAX_BACKENDS]  # of two families
        except (OSError, UnicodeError) as error:
            self.error = str(error)  # the old addresses stay in use
        else:
            if set(found) != set(self.ips):
                keep_order(self.ips, found)
                self.reachable &= set(found)
                self.changed()
        finally:
            self.resolved_at, self._lookup = self._clock(), None


def keep_order(ips: list[str], wanted: list[str]) -> None:
    """Make `ips` hold the wanted addresses, in place. Those that stay keep their order, and come first."""
    ips[:] = [ip for ip in ips if ip in wanted] + [ip for ip in wanted if ip not in ips]


def hosts_of(name: ResolvedName) -> list[list[str]]:
    """The addresses of each, the one that identifies it first. A name that has not resolved is one without any.

    DNS does not say which IPv4 and IPv6 addresses are one machine's. So the family with more addresses counts, and
    the other is dialled only while none of those can be reached.
    """
    if not name.ips:
        return [[]]
    first = sorted(ip for ip in name.ips if (":" in ip) == (":" in name.ips[0]))
    counted, others = sorted((first, sorted(set(name.ips) - set(first))), key=len, reverse=True)
    if not others or not name.reachable.isdisjoint(counted):
        return [[ip] for ip in counted[:MAX_BACKENDS]]
    return [[ip, others[index % len(others)]] for index, ip in enumerate(counted[:MAX_BACKENDS])]
