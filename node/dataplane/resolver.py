"""Resolves the host names of backends and peers in the background, for both data planes.

A `ResolvedName` keeps the last known addresses of one name, so that a slow or failing DNS server delays no request.
Each lookup has a thread of its own: `getaddrinfo` cannot be cancelled, and in a shared pool a few names whose DNS
servers are silent would occupy every thread.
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

RESOLVE_EVERY_S = 2.0
"""A name that is in use is looked up again after this long, since `getaddrinfo` does not report the record's TTL."""
REFRESH_WAIT_SHARE = 0.25
"""The share of a connect timeout that may be spent waiting for new addresses while old ones are known."""
MAX_LOOKUPS = 256
"""The lookups, and so the threads, that may run at once."""
_lookups = threading.Semaphore(MAX_LOOKUPS)


async def resolve(host: str) -> list[str]:
    """The IP addresses of a host, in the order that the system prefers. Raises OSError or UnicodeError."""
    return await off_loop(partial(_look_up, host))


def _look_up(host: str) -> list[str]:
    if not _lookups.acquire(blocking=False):
        raise OSError(f"{MAX_LOOKUPS} other names are still being resolved")
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    finally:
        _lookups.release()
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


class ResolvedName:
    """The last known addresses of a host name. An IP address or a Unix socket is fixed, and is never looked up."""

    def __init__(self, address: HostPort, tasks: Tasks, clock: Callable[[], float], path: str | None = None) -> None:
        self.path = path
        """The path of a Unix socket, which then takes the place of an address in `ips`."""
        self.is_fixed = address.ip is not None or path is not None
        self.ips = [path or address.host] if self.is_fixed else []
        self.reachable: set[str] = set()
        """The addresses to which the latest attempt to connect succeeded."""
        self.error = ""
        """Why the last failed lookup failed."""
        self.changed: Callable[[], None] = lambda: None
        """Called when `ips` or `reachable` has changed."""
        self._host = address.host
        self._tasks = tasks
        self._clock = clock
        self._asked_at = self.resolved_at = -math.inf
        self._lookup: asyncio.Task[None] | None = None

    def refresh(self, now: float) -> None:
        """Starts a lookup in the background, unless one is running or the last one is recent."""
        if not self.is_fixed and self._lookup is None and now - self.resolved_at > RESOLVE_EVERY_S:
            self._asked_at = now
            self._lookup = self._tasks.spawn(self._resolve())

    async def fresh(self, timeout_s: float) -> None:
        """Refreshes the addresses before a connection attempt that may take `timeout_s`.

        If addresses are already known it waits only briefly, so that a slow DNS server does not use up that time.
        """
        now = self._clock()
        self.refresh(now)
        wait_s = self._asked_at + timeout_s * REFRESH_WAIT_SHARE - now if self.ips else timeout_s
        if self._lookup is not None and wait_s > 0:
            await asyncio.wait([self._lookup], timeout=wait_s)

    def note_dial(self, ip: str, succeeded: bool) -> None:
        """Records whether an attempt to connect to one of the addresses succeeded."""
        if not self.is_fixed and succeeded != (ip in self.reachable):
            self.reachable ^= {ip}
            self.changed()

    async def _resolve(self) -> None:
        try:
            found = (await resolve(self._host))[: 2 * MAX_BACKENDS]  # IPv4 and IPv6
        except (OSError, UnicodeError) as error:
            self.error = str(error)  # the old addresses stay in use
        else:
            if set(found) != set(self.ips):
                keep_order(self.ips, found)
                self.reachable &= set(found)
                self.changed()
        finally:
            self.resolved_at = self._clock()
            self._lookup = None


def keep_order(ips: list[str], wanted: list[str]) -> None:
    """Updates `ips` in place to hold the `wanted` addresses. Those that stay keep their order, and come first."""
    ips[:] = [ip for ip in ips if ip in wanted] + [ip for ip in wanted if ip not in ips]


def hosts_of(name: ResolvedName) -> list[list[str]]:
    """Groups a name's addresses into machines. The first address in each group identifies that machine.

    DNS does not say which IPv4 and IPv6 addresses belong to one machine. So each address of the larger family counts as
    a machine, and gets one of the other family as a fallback only while none of the larger family can be reached. A
    name that has not resolved yet counts as one machine with no address.
    """
    if not name.ips:
        return [[]]
    first = sorted(ip for ip in name.ips if (":" in ip) == (":" in name.ips[0]))
    counted, others = sorted((first, sorted(set(name.ips) - set(first))), key=len, reverse=True)
    if not others or not name.reachable.isdisjoint(counted):
        return [[ip] for ip in counted[:MAX_BACKENDS]]
    return [[ip, others[index % len(others)]] for index, ip in enumerate(counted[:MAX_BACKENDS])]
