"""Host names to addresses. HAProxy resolves none for a server that is added while it runs."""

import asyncio
import socket
import time
from dataclasses import dataclass

from node.config.fields import HostPort

REFRESH_S = 5.0
RETRY_S = 1.0
FORGET_S = 60.0
NEXT_ADDRESS_S = 3.0


@dataclass(slots=True)
class _Name:
    addresses: tuple[str, ...] = ()
    failed: bool = False
    due_at: float = 0.0
    lookup: asyncio.Task[None] | None = None


class AddressBook:
    """Answers from what it knows, and looks names up in the background. A failed lookup keeps the last answer."""

    def __init__(self) -> None:
        self._names: dict[str, _Name] = {}

    def address(self, wanted: HostPort, current: str = "", working: bool = True) -> HostPort | None:
        """Keeps the `current` one while it is among the answers and works, and else tries each in turn."""
        choices = self._choices(wanted)
        if not choices:
            return None
        if not working:
            return choices[_turn() % len(choices)]
        return next((choice for choice in choices if str(choice) == current), choices[0])

    def addresses(self, wanted: HostPort, working: str | None) -> list[HostPort]:
        """All of one family, since the two are mostly the same machines: that of `working`, or else each in turn."""
        choices = self._choices(wanted)
        families = [found for v6 in (False, True) if (found := [each for each in choices if (":" in each.host) == v6])]
        if len(families) < 2:
            return choices
        return families[working.startswith("[") if working else _turn() % 2]

    def _choices(self, wanted: HostPort) -> list[HostPort]:
        if wanted.ip:
            return [wanted]
        now = time.monotonic()
        if wanted.host not in self._names:
            self._names = {
                host: name for host, name in self._names.items() if name.lookup or now < name.due_at + FORGET_S
            }
        name = self._names.setdefault(wanted.host, _Name())
        if name.lookup is None and now >= name.due_at:
            name.lookup = asyncio.create_task(_look_up(wanted.host, name))
        return [HostPort(address, wanted.port) for address in name.addresses]

    def unknown(self, host: str) -> bool:
        name = self._names.get(host)
        return name is not None and name.failed and not name.addresses

    def close(self) -> None:
        for name in self._names.values():
            if name.lookup:
                name.lookup.cancel()


def _turn() -> int:
    return int(time.monotonic() / NEXT_ADDRESS_S)


async def _look_up(host: str, name: _Name) -> None:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
        name.addresses = tuple(address for _, address in sorted({(family, str(at[0])) for family, *_, at in found}))
        name.failed = False
    except (OSError, UnicodeError):
        name.failed = True
    name.due_at = time.monotonic() + (RETRY_S if name.failed else REFRESH_S)
    name.lookup = None
