"""When a request that failed may be tried again."""

from node.dataplane.builtin.faults import OVERLOAD, Fault
from node.dataplane.builtin.proxy.attempt import Attempt
from node.dataplane.builtin.proxy.request import Request

MAX_TRIES = 12  # of one request, those that reached no backend included
MAX_REFUSED_STREAMS = 2  # after which a backend that refuses a stream is not asked again
_TRANSIENT = frozenset({Fault.STALE, Fault.CLOSED, Fault.RESET, Fault.FROZEN, Fault.UNAVAILABLE})


class Tries:
    """The failed attempts of one request."""

    __slots__ = ("_at_entry", "reached_backend", "resends")

    def __init__(self, at_entry: bool) -> None:
        self._at_entry = at_entry
        self.resends = 0
        """The retries that followed an attempt which may have run."""
        self.reached_backend = False

    def note_failure(self, request: Request, attempt: Attempt, fault: Fault | None) -> None:
        """Some faults are the connection's and not the target's, which may then be tried again."""
        request.failed_tries += 1
        self.reached_backend = self.reached_backend or attempt.reached_backend
        refused = fault is Fault.REFUSED_STREAM and request.failed_tries <= MAX_REFUSED_STREAMS
        may_be_last_resort = fault is Fault.NO_BACKEND and not attempt.last_resort
        if fault in (Fault.STALE, Fault.RECONNECT):
            request.fresh = True
        elif not (refused or may_be_last_resort):
            request.tried += (attempt.backend or attempt.site_name,)

    def allow_another(self, request: Request, attempt: Attempt, fault: Fault, has_response: bool) -> bool:
        service = attempt.service
        if request.kept is None or request.failed_tries >= MAX_TRIES or fault is Fault.DEADLINE:
            return False
        if not attempt.reached_backend:
            # Walking past what is down adds no load anywhere. Knocking at one full site after another does.
            return (self._at_entry and service.budget.spend()) if fault in OVERLOAD else True
        if not (
            self._at_entry and request.idempotent and fault in _TRANSIENT and self.resends < service.limits.retries
        ):
            return False
        # A site that dies takes all its requests with it at once, and they are no load on it any more.
        return (attempt.peer is not None and not has_response) or service.budget.spend()
