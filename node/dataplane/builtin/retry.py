"""When a request that failed may be tried again."""

from node.config.http import Limits
from node.dataplane.builtin.faults import OVERLOAD, Fault

MAX_TRIES = 12  # of one request, those that reached no backend included
RESERVE = 200.0  # retries that the budget can save up
_TRANSIENT = frozenset({Fault.STALE, Fault.CLOSED, Fault.FROZEN, Fault.UNAVAILABLE})


class RetryBudget:
    """Each request earns a part of a retry, so that retries cannot multiply the load on a failing cluster."""

    __slots__ = ("balance",)

    def __init__(self) -> None:
        self.balance = RESERVE

    def spend(self) -> bool:
        if self.balance < 1:
            return False
        self.balance = min(self.balance, RESERVE) - 1
        return True


def may_retry(
    fault: Fault,
    *,
    reached_backend: bool,
    peer_lost: bool,
    idempotent: bool,
    body_kept: bool,
    at_entry: bool,
    tries: int,
    resends: int,
    limits: Limits,
    budget: RetryBudget,
) -> bool:
    """`tries` have failed, this one included, and `resends` of the earlier ones may have run."""
    if not body_kept or tries >= MAX_TRIES:
        return False
    if not reached_backend:
        # Walking past what is down adds no load anywhere. Knocking at one full site after another does.
        return (at_entry and budget.spend()) if fault in OVERLOAD else True
    if not (at_entry and idempotent and fault in _TRANSIENT and resends < limits.retries):
        return False
    # A site that dies takes all its requests with it at once, and they are no load on it any more.
    return peer_lost or budget.spend()
