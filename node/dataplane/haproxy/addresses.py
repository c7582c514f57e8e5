"""Chooses which addresses of a host name HAProxy's servers should have.

HAProxy does not resolve the name of a server that is added at run time, so the daemon resolves the names of peers and
backends (with `node/dataplane/resolver.py`). `peers.py` and `backends.py` then set the servers' addresses.
"""

import time

from node.config.fields import HostPort
from node.dataplane.resolver import ResolvedName
from node.process.event_loop import Tasks

FORGET_S = 60.0
"""A name that nobody has asked about for this long is dropped."""
NEXT_ADDRESS_S = 3.0
"""While a server is down, each address of its name is tried for this long, which leaves time for a health check."""


class AddressBook:
    """The last known addresses of each name. No method waits: asking about a name refreshes it in the background."""

    def __init__(self) -> None:
        self._tasks = Tasks()
        self._names: dict[str, ResolvedName] = {}
        self._asked_at: dict[str, float] = {}

    def choose_one(self, wanted: HostPort, current: str = "", working: bool = True) -> HostPort | None:
        """An address for a single server, or None if none is known.

        The server's `current` address is kept while it is `working` and the name still has it.
        """
        choices = self._known(wanted)
        if not choices:
            return None
        if not working:
            return choices[_turn() % len(choices)]
        return next((choice for choice in choices if str(choice) == current), choices[0])

    def choose_family(self, wanted: HostPort, working: str | None) -> list[HostPort]:
        """All IPv4 or all IPv6 addresses of a name, since the two families are mostly the same machines.

        The family is that of the `working` address. While no address works, the families take turns.
        """
        choices = self._known(wanted)
        use_ipv6 = working.startswith("[") if working else bool(_turn() % 2)
        return [each for each in choices if (":" in each.host) == use_ipv6] or choices

    def is_unresolvable(self, host: str) -> bool:
        """Whether a lookup of the name has failed, and none has ever succeeded."""
        name = self._names.get(host)
        return name is not None and bool(name.error) and not name.ips

    async def close(self) -> None:
        await self._tasks.cancel()

    def _known(self, wanted: HostPort) -> list[HostPort]:
        """The addresses in a stable order, IPv4 first."""
        if wanted.ip:
            return [wanted]
        now = time.monotonic()
        if wanted.host not in self._names:
            for unused in [host for host, at in self._asked_at.items() if now - at > FORGET_S]:
                del self._names[unused], self._asked_at[unused]
            self._names[wanted.host] = ResolvedName(wanted, self._tasks, time.monotonic)
        self._asked_at[wanted.host] = now
        name = self._names[wanted.host]
        name.refresh(now)
        return [HostPort(ip, wanted.port) for ip in sorted(name.ips, key=lambda ip: (":" in ip, ip))]


def _turn() -> int:
    return int(time.monotonic() / NEXT_ADDRESS_S)
