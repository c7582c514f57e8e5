"""The retry policy: whether a request whose try has failed gets another.

Retries that add load are paid from a budget, as in Finagle, so that they cannot multiply the load on a failing cluster.
Only the site at which a request entered makes them, or the retries of two sites would multiply too.
"""

from enum import Enum, auto

MAX_TRIES = 12
"""Failed tries of one request, including those that reached no backend."""
MAX_DROPS = 2
"""Tries of one request that may end without a response. It may be the request itself that crashes its backends."""
MAX_SAVED_RETRIES = 200.0


def is_unavailable(status: int) -> bool:
    """Whether another site may well serve the request, so that this response must not win a race of replicas."""
    return status >= 500 or status == 429


class TryFailure(Enum):
    """The kinds of failure after which another try may help."""

    DOWN = auto()
    """No backend saw the request, because the target could not be reached or would not take it."""
    FULL = auto()
    """No backend saw the request, because the site is at a limit."""
    UNAVAILABLE = auto()
    """A backend responded that it cannot serve the request."""
    DROPPED = auto()
    """A backend took the request, and its connection broke before the response."""
    PEER_LOST = auto()
    """The connection to a peer broke, or the peer froze, before the response."""


class Tries:
    """The failed tries of one request."""

    __slots__ = ("drops", "failed", "resends")

    def __init__(self) -> None:
        self.failed = 0
        self.resends = 0
        """Retries after a try that a backend may have run."""
        self.drops = 0


class RetryPolicy:
    """One for each service. Each user's request adds a fraction of one retry to `balance`, and a retry spends 1."""

    def __init__(self) -> None:
        self.max_resends = 0
        self.balance = MAX_SAVED_RETRIES

    def allows(self, tries: Tries, failure: TryFailure, idempotent: bool, at_origin: bool) -> bool:
        """Whether to try again. If so, the retry is counted in `tries` and paid for."""
        if tries.failed >= MAX_TRIES:
            return False
        if failure is TryFailure.DOWN:
            return True  # skipping a target that is down adds no load anywhere
        if failure is TryFailure.FULL:
            return at_origin and self._spend()
        tries.resends += 1
        tries.drops += failure is not TryFailure.UNAVAILABLE
        if not (at_origin and idempotent) or tries.resends > self.max_resends or tries.drops >= MAX_DROPS:
            return False
        # A peer that dies fails all its requests at once. Retrying those only moves their load, so it is free.
        return failure is TryFailure.PEER_LOST or self._spend()

    def _spend(self) -> bool:
        if self.balance < 1:
            return False
        self.balance = min(self.balance, MAX_SAVED_RETRIES) - 1
        return True
