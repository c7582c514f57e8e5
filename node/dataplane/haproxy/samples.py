"""The log format for sampled requests, and its parser.

HAProxy logs a random sample of the requests, and every forced pick of outlier detection, to a ring buffer that the
daemon reads at each poll. HAProxy's own averages cannot replace these samples: they are whole milliseconds over the
last 1,024 requests, and stop at the response's headers.
"""

import math
from typing import NamedTuple

from coordinator.balancer.handle import Ending
from coordinator.balancer.polled import LoggedTry
from coordinator.routing.outliers import is_failure
from node.config.http import MAX_COST, MIN_COST
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.maps import FORCED_PICK_NUMBER, ID

# Every format logs these. The timers are the time in the queue, the active time, and the time to read the headers.
_BASICS = "%f %b %s %ST %ts %Tw %Ta %TR %[var(txn.began)] %[date(0,us)] %[var(txn.cost)]"
_BASIC_COLUMNS = len(_BASICS.split())
# The columns of `RoutingNotes`, in its order.
_NOTES = (
    "%[var(txn.here)] %bc %rc %[var(txn.route)] %[var(txn.held)] %[var(txn.planned)]"
    f" %[var(txn.chosen),field({ID},/)]"
    f" %[var(txn.ticket),field({FORCED_PICK_NUMBER},/)] %[var(txn.trial),field({FORCED_PICK_NUMBER},/)]"
    " %[var(txn.present)] %[sc1_conn_cur] %[var(txn.grpc)] %Td %[var(txn.length)] %[var(txn.spent)]"
)
LOG_FORMAT = f"{_BASICS} %[var(txn.refused)] {_NOTES}"

# Termination states, from section 8.5 of HAProxy's configuration manual.
COMPLETED = "--"
NO_RESPONSE = "SH"
_SERVER_FAULTS = (NO_RESPONSE, "sH", "SD", "sD", "PH")
"""The server aborted (S) or timed out (s) before its headers (H) or in its body (D), or its headers were invalid."""
_GAVE_UP = "CH"
"""The client aborted while it waited for the response's headers."""
_GRPC_ERROR_STATUS = 500

CLOCKS_AGREE_MS = 2.5
"""The wall clock is believed while it is this close to HAProxy's millisecond timers."""


class RoutingNotes(NamedTuple):
    """What the routing rules found out about a request. A value is None if its rule did not run, and in format 1."""

    local_before: int | None = None
    """The other requests in `local` when this one arrived."""
    backend_after: int | None = None
    """The other requests in its backend section when it ended."""
    retries: int | None = None
    route: int | None = None
    """Not 0 if it matched a `local` or a `waits` route."""
    held_at: int | None = None
    """The id of the site in its affinity entry."""
    planned: int | None = None
    """The id of the site that it drew from the planned shares, or that affinity gave it."""
    chosen: int | None = None
    """The id of the site that it was first sent to."""
    site_forced_pick: int | None = None
    backend_forced_pick: int | None = None
    """The numbers of the forced picks that it used."""
    peer_in_flight: int | None = None
    """The other requests in flight at the peer, according to the peer's response."""
    peer_own: int | None = None
    """This HAProxy's requests in flight at the peer, this one included."""
    grpc_status: int | None = None
    body_ms: int | None = None
    """The time from the response's headers to its end."""
    body_bytes: int | None = None
    """The response's `Content-Length`."""
    peer_spent_us: int | None = None
    """The time that the request spent at the peer until the response's headers, according to the peer."""


class LoggedRequest(NamedTuple):
    """One line of the log."""

    frontend: str
    role: str
    """The role of its backend section: `local`, `tunnels` or `peers`."""
    service: str
    server: str
    status: int
    termination: str
    is_sampled: bool
    """False if it was logged only because it used a forced pick, so that it must not count in any average."""
    latency_ms: float
    service_ms: float
    """The latency without the time in the queue."""
    cost: float
    ended_ms: float
    """Unix time."""
    refusal: str
    """The peer's `Nearload-Refused` header."""
    notes: RoutingNotes

    @property
    def at_backend(self) -> bool:
        """Whether it ran at one of this site's backends, other than as a tunnel."""
        return self.role == layout.LOCAL and self.server.startswith(layout.BACKEND_PREFIX)

    @property
    def ending(self) -> Ending:
        if self.termination == _GAVE_UP:
            return Ending.ABANDONED
        if self.refusal or self.status < 200:  # no backend was reached
            return Ending.VOID
        if self.termination == COMPLETED or self.notes.grpc_status is not None:
            return Ending.COMPLETE
        return Ending.FAILED if self.termination in _SERVER_FAULTS else Ending.VOID

    @property
    def final_status(self) -> int:
        return _GRPC_ERROR_STATUS if self.notes.grpc_status else self.status

    @property
    def failed(self) -> bool | None:
        """None if the outcome says nothing about the target."""
        if self.ending is Ending.VOID:
            return None
        return self.ending is not Ending.COMPLETE or is_failure(self.final_status)

    def as_try(self, site: str) -> LoggedTry:
        notes, body_ms = self.notes, max(0, self.notes.body_ms or 0)
        away_ms = None if notes.peer_spent_us is None else self.latency_ms - body_ms - notes.peer_spent_us / 1000
        return LoggedTry(site, self.ending, self.final_status, self.latency_ms, away_ms, body_ms, notes.body_bytes or 0)


def parse_sample(line: str) -> LoggedRequest | None:
    """Returns None for HAProxy's other messages, and for a request that it refused before any rule ran."""
    columns = line.split(" ")
    try:
        frontend, section, server, status, termination, *timers, began, ended, cost = columns[:_BASIC_COLUMNS]
        queue_ms, active_ms, headers_ms = map(int, timers)
        status_code, began_us, ended_us = int(status), _number(began), int(ended)
        refusal, *noted = columns[_BASIC_COLUMNS:] or ["-"]
        notes = RoutingNotes(*map(_number, noted[: len(RoutingNotes._fields)]))
    except ValueError:
        return None
    if began_us is None and not (notes.site_forced_pick or notes.backend_forced_pick):
        return None
    # The timers count whole milliseconds. The wall clock is finer, but may step.
    timers_ms = active_ms - headers_ms
    clock_ms = (ended_us - (began_us or 0)) / 1000
    latency_ms = max(0.0, clock_ms if abs(clock_ms - timers_ms) < CLOCKS_AGREE_MS else timers_ms)
    # Only the timers know the time in the queue. They round both ends of the service alike, so the mean is unbiased.
    service_ms = max(0, timers_ms - queue_ms) if queue_ms > 0 else latency_ms
    role, service = layout.split_section(section)
    request = (frontend, role, service, server, status_code, termination, began_us is not None)
    return LoggedRequest(*request, latency_ms, service_ms, _cost(cost), ended_us / 1000, _from_hex(refusal), notes)


def _number(column: str) -> int | None:
    return None if column == "-" else int(column)


def _from_hex(column: str) -> str:
    """A header that a peer wrote is logged in hex, so that it cannot forge columns."""
    try:
        return bytes.fromhex(column).decode("latin-1")
    except ValueError:
        return ""


def _cost(column: str) -> float:
    """The units of work in a relayed request's `Nearload-Cost` header, or 1 if that is missing or invalid."""
    try:
        cost = float(_from_hex(column) or 1)
    except ValueError:
        return 1.0
    return min(max(cost, MIN_COST), MAX_COST) if 0 <= cost < math.inf else 1.0
