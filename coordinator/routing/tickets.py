"""A jury's trials, for a proxy that cannot ask about each request.

Each trial is written out beforehand as a ticket, which sends the next request to one target. The proxy uses a ticket
once, so trials end by themselves when nobody writes any more.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

from coordinator.routing.blame import Jury, Name, Trial

MAX_UNUSED = 16
MAX_CREDIT = 64
"""The requests between two calls that count towards the next trials."""
MAX_OPEN = 256
"""Beyond so many, the oldest is taken for lost."""


class Ticket(NamedTuple, Generic[Name]):
    target: Name
    trial: Trial[Name]


class Tickets(Generic[Name]):
    def __init__(self, jury: Jury[Name]) -> None:
        self.jury = jury
        self._open: dict[int, Ticket[Name]] = {}
        self._number = self._credit = 0

    def write(
        self, requests: int, unused: int, now_ms: float, target_of: Callable[[Trial[Name]], Name | None]
    ) -> dict[int, Name]:
        """New tickets by their numbers, now that so many more requests have come, and `unused` tickets are left."""
        written: dict[int, Name] = {}
        self._credit = min(MAX_CREDIT, self._credit + requests) if self.jury.cases else 0
        while self._credit > 0 and unused + len(written) < MAX_UNUSED:
            self._credit -= 1
            if (first := self.jury.next_trial(now_ms)) and (second := self.jury.next_trial(now_ms)):
                self._credit -= 1
                pair = [Ticket(name, trial) for trial in (first, second) if (name := target_of(trial)) is not None]
                for ticket in pair if len(pair) == 2 else ():
                    self._number += 1
                    self._open[self._number], written[self._number] = ticket, ticket.target
        while len(self._open) > MAX_OPEN:
            del self._open[next(iter(self._open))]
        return written

    def record(self, target: Name, failed: bool, number: int | None, now_ms: float) -> None:
        """How a request's first try ended, with the number of its ticket if it had one."""
        ticket = self._open.pop(number, None) if number else None
        self.jury.record(target, failed, ticket.trial if ticket and ticket.target == target else None, now_ms)
