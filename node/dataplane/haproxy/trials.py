"""The tickets of one jury in one HAProxy process."""

from collections.abc import Callable, Container

from coordinator.routing.blame import Jury, Trial
from coordinator.routing.tickets import Tickets
from node.dataplane.haproxy.tariffs import ticket_entry


class Trials:
    def __init__(self, jury: Jury[str], first_key: int, server_of: Callable[[str], tuple[int, str]]) -> None:
        """`server_of` gives a target's number, and the name of its server."""
        self.tickets = Tickets(jury)
        self.entries: dict[str, str] = {}
        """The tickets that HAProxy should hold."""
        self._targets: dict[str, str] = {}
        self._first_key, self._server_of = first_key, server_of

    def renew(
        self,
        unused: Container[str],
        usable: Container[str],
        requests: int,
        now_ms: float,
        target_of: Callable[[Trial[str]], str | None],
    ) -> None:
        """`unused` has the keys of the tickets that HAProxy still holds."""
        jury = self.tickets.jury
        jury.sweep(now_ms)
        self._targets = {
            key: name for key, name in self._targets.items() if jury.cases and key in unused and name in usable
        }
        self.entries = {key: self.entries[key] for key in self._targets}
        written = self.tickets.write(
            requests, len(self.entries), now_ms, lambda trial: name if (name := target_of(trial)) in usable else None
        )
        for ticket, name in written.items():
            key, value = ticket_entry(self._first_key, ticket, *self._server_of(name), name in jury.blamed)
            self.entries[key], self._targets[key] = value, name
