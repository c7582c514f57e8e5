"""Single requests, which HAProxy logs to a ring buffer.

Its own averages will not do: they are whole milliseconds over the last 1,024 requests, and end at the answer's head.
"""

import math
from typing import NamedTuple

from coordinator.routing.outliers import is_failure
from node.config.http import MAX_COST, MIN_COST
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.maps import FORCED_PICK_NUMBER, ID

FIRST_LOG_FORMAT = "%f %b %s %ST %ts %Tw %Ta %TR %[var(txn.began)] %[date(0,us)] %[var(txn.cost)]"
_NOTES = (
    *("%[var(txn.here)]", "%bc", "%rc", "%[var(txn.route)]", "%[var(txn.held)]", "%[var(txn.planned)]"),
    f"%[var(txn.chosen),field({ID},/)]",
    *(f"%[var(txn.{forced_pick}),field({FORCED_PICK_NUMBER},/)]" for forced_pick in ("ticket", "trial")),
    *("%[var(txn.present)]", "%[sc1_conn_cur]", "%[var(txn.grpc)]", "%Td"),
)
LOG_FORMAT = " ".join((FIRST_LOG_FORMAT, "%[var(txn.refused)]", *_NOTES))
CLOCKS_AGREE_MS = 2.5


class Notes(NamedTuple):
    """What the rules found, if they ran. The first release's configuration logs none of it."""

    home_before: int | None = None
    backend_after: int | None = None
    """The other requests in `local` as it came, and in its backend as it left."""
    retries: int | None = None
    route: int | None = None
    held_at: int | None = None
    planned: int | None = None
    chosen: int | None = None
    """These three are numbers of sites."""
    site_forced_pick: int | None = None
    backend_forced_pick: int | None = None
    peer_in_flight: int | None = None
    peer_own: int | None = None
    """The others at the peer by its answer, and all that this HAProxy had there."""
    grpc_status: int | None = None
    body_ms: int | None = None


class LoggedRequest(NamedTuple):
    frontend: str
    role: str
    service: str
    server: str
    status: int
    ending: str
    """HAProxy's termination state: "--" when all went well."""
    is_drawn: bool
    """False if it was logged only for its ticket."""
    latency_ms: float
    service_ms: float
    cost: float
    ended_ms: float
    """Unix time."""
    refusal: str
    """A peer's `Nearload-Refused`."""
    notes: Notes

    @property
    def at_backend(self) -> bool:
        return self.role == layout.LOCAL and self.server.startswith(layout.BACKEND_PREFIX)

    @property
    def failed(self) -> bool | None:
        """None if it tells nothing of its target: it never reached a backend, or its client gave up."""
        if self.refusal or self.status < 200:
            return None
        if self.ending == "--" or self.notes.grpc_status is not None:
            return is_failure(self.status) or bool(self.notes.grpc_status)
        return True if self.ending in ("SH", "sH", "SD", "sD", "PH") else None


def parse_sample(line: str) -> LoggedRequest | None:
    """None for HAProxy's other messages, and for a request that it refused before any rule ran."""
    try:
        frontend, backend, server, status, ending, *timers, began, ended, cost = (words := line.split(" "))[:11]
        (queue_ms, active_ms, head_ms), code, ended_us = map(int, timers), int(status), int(ended)
        began_us = _number(began)
        notes = Notes(*map(_number, words[12 : 12 + len(_NOTES)]))
    except ValueError:
        return None
    if began_us is None and not (notes.site_forced_pick or notes.backend_forced_pick):
        return None
    # The timers count whole milliseconds. The wall clock is finer, but may step.
    coarse_ms, fine_ms = active_ms - head_ms, (ended_us - (began_us or 0)) / 1000
    latency_ms = max(0.0, fine_ms if abs(fine_ms - coarse_ms) < CLOCKS_AGREE_MS else coarse_ms)
    # After a wait, both ends of the service are rounded alike, which cancels in the mean.
    service_ms = max(0, coarse_ms - queue_ms) if queue_ms > 0 else latency_ms
    refusal = _text(words[11]) if len(words) > 11 else ""
    where, times = layout.split_section(backend), (latency_ms, service_ms, _cost(cost), ended_us / 1000)
    return LoggedRequest(frontend, *where, server, code, ending, began_us is not None, *times, refusal, notes)


def _number(field: str) -> int | None:
    return None if field == "-" else int(field)


def _text(field: str) -> str:
    """What a peer wrote is logged in hex."""
    try:
        return bytes.fromhex(field).decode("latin-1")
    except ValueError:
        return ""


def _cost(field: str) -> float:
    try:
        cost = float(_text(field) or 1)
    except ValueError:
        return 1.0
    return min(max(cost, MIN_COST), MAX_COST) if 0 <= cost < math.inf else 1.0
