"""Admission control: what a request costs, and whether a service takes it on. Each service has one of each class.

Routes               gives a user's request its route and its cost, in units of work (1 by default)
RelayGuard           checks a request that a peer (another site) has relayed here, and caps such work
ConcurrencyLimiter   queues the requests that the backends have no slot for
RetryBudget          limits retries to a share of the traffic
"""

import math
import posixpath
import sys
from collections import OrderedDict
from typing import Protocol
from urllib.parse import unquote, unquote_to_bytes

from coordinator.routing.plan import Target
from node.config import Config
from node.config.http import MAX_COST, MIN_COST, Route
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.heads import RequestHead
from node.peer import relay_headers
from node.peer.relay_headers import encode_name, encode_server_name

CAP_SLACK = 1.5  # multiplies trust.max_foreign_load, so that only a peer that ignores the plan meets the guard
CAP_BURST_MS = 2000.0  # the guard allows a burst of this much time's worth of the capped rate
MIN_CAP_BURST = 20.0  # units of work; the least burst that the guard allows
SLOT_TIME_WEIGHT = 0.05  # of each request in the moving average of the time for which a slot is held
MAX_EXPECTED_WAIT = 0.8  # as a share of timeouts.queue_s; a request that would wait longer is refused at once
MAX_SAVED_RETRIES = 200.0  # the retry budget starts with this balance, and cannot save up more

_DEFAULT_ROUTE = Route()
_RELAY = relay_headers.RELAY.lower()
_CLUSTER = relay_headers.CLUSTER.lower()
_FROM = relay_headers.FROM.lower()
_TO = relay_headers.TO.lower()
_RESERVED_TO = relay_headers.RESERVED_TO.lower()
_COST = relay_headers.COST.lower()


class Routes:
    """The `[[routes]]` and the `cost_header` of one service."""

    def __init__(self, config: Config) -> None:
        self._routes = [
            (unquote_to_bytes(route.prefix), {method.encode() for method in route.methods}, route)
            for route in config.routes
        ]
        self._cost_header = config.cost_header.lower().encode() if config.cost_header else None
        self.any_waits = any(route.waits for route in config.routes)
        self.in_use = bool(self._routes or self._cost_header)

    def classify(self, head: RequestHead, trusted: bool) -> tuple[float, Route]:
        """Return the cost and the route of a user's request.

        The cost header overrides the route's cost only if the client is a `trusted` proxy. It is never passed on.
        """
        route = self.match(head)
        cost = route.cost
        if self._cost_header:
            claimed = head.held.get(self._cost_header) or head.take(self._cost_header)
            if claimed and trusted:
                cost = _parse_cost(claimed, cost)
        return cost, route

    def match(self, head: RequestHead) -> Route:
        """Return the first route that matches, or one with the default settings."""
        path = normalised_path(head.target)
        for prefix, methods, route in self._routes:
            if path.startswith(prefix) and (not methods or head.method in methods):
                return route
        return _DEFAULT_ROUTE


def normalised_path(target: bytes) -> bytes:
    """Decode `%xx`, `//` and dot segments as a backend would, so that no spelling of a path evades its route."""
    path = target.partition(b"?")[0]
    if b"%" in path:
        path = unquote_to_bytes(path)
    if b"//" in path or b"/." in path:
        folder = path.endswith((b"/", b"/.", b"/.."))
        path = posixpath.normpath(b"/" + path.lstrip(b"/")).rstrip(b"/") + (b"/" if folder else b"")
    return path


def _parse_cost(text: bytes, default: float) -> float:
    try:
        cost = float(text)
    except ValueError:
        return default
    return min(max(cost, MIN_COST), MAX_COST) if 0 <= cost < math.inf else default


class RelayGuard:
    """Decides from its `Nearload-*` headers, and from `[trust]`, whether a relayed request may run here."""

    def __init__(self, config: Config, service: str) -> None:
        version = relay_headers.version_for(service)
        spellings = (encode_name(config.name), encode_server_name(config.name))
        self._expected = {(version, encode_name(config.cluster), each) for each in spellings}
        self.trust = config.trust
        self.own: Target | None = None
        """This site's entry in the latest plan, which gives its capacity."""
        self._bucket = 0.0
        """The work in the leaky bucket that caps relayed load."""
        self._drained_at = 0.0

    def sender(self, head: RequestHead, certified: str | None) -> str:
        """Return the name of the site that relayed the request. `certified` is the name in its certificate, if any.

        Raises FaultError if the request is not meant for this site, or if that site is not trusted.
        """
        held = head.held
        to = held.get(_TO) or held.get(_RESERVED_TO)
        if (held.get(_RELAY), held.get(_CLUSTER), to) not in self._expected or _FROM not in held:
            raise FaultError(Fault.MISDIRECTED)
        name = unquote(held[_FROM].decode("latin-1"))
        if not name or (certified is not None and name != certified) or not self.trust.serves(name):
            raise FaultError(Fault.UNTRUSTED)
        return name

    def charge(self, head: RequestHead, now: float, is_load: bool) -> float:
        """Return a relayed request's cost. Raises FaultError if `trust.max_foreign_load` has no room for it."""
        cost = _parse_cost(head.held[_COST], 1.0) if _COST in head.held else 1.0
        cap = self.trust.max_foreign_load
        if cap == 0:
            raise FaultError(Fault.FOREIGN_CAP)
        if is_load and cap is not None and self.own is not None:
            work_per_ms = CAP_SLACK * cap * self.own.model.capacity
            self._bucket = max(0.0, self._bucket - work_per_ms * (now - self._drained_at) * 1000)
            self._drained_at = now
            if self._bucket >= max(MIN_CAP_BURST * max(1.0, cost), work_per_ms * CAP_BURST_MS):
                raise FaultError(Fault.FOREIGN_CAP)
            self._bucket += cost
        return cost


class Queued(Protocol):
    """An attempt, as the concurrency limiter sees it."""

    picked_at: float
    """When this site was chosen for the attempt, which is when it began to wait."""

    def admitted(self, now: float) -> None: ...

    def fail(self, fault: Fault, now: float) -> None: ...


class ConcurrencyLimiter:
    """Gives out slots for the local backends, and keeps a bounded FIFO queue of the attempts that wait for one.

    The slots are unlimited unless `backend.concurrency` is set, or the control plane sets a limit under overload.
    """

    def __init__(self, config: Config) -> None:
        self.in_service = 0
        """The slots that are taken."""
        self.waiting: OrderedDict[Queued, None] = OrderedDict()
        self._limit = config.backend.concurrency or sys.maxsize
        self._mean_slot_s = 0.0
        self._admitting = False
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._max_waiting = config.limits.queue
        self._max_wait_s = config.timeouts.queue_s

    def resize(self, limit: int | None, now: float) -> None:
        self._limit = limit or sys.maxsize
        self._admit_waiting(now)

    def enter(self, attempt: Queued, now: float) -> None:
        """Ask for a slot. This ends in `attempt.admitted` or `attempt.fail`, now or later."""
        waiting = len(self.waiting)
        if self.in_service < self._limit and not waiting:
            self.in_service += 1
            attempt.admitted(now)
            return
        expected_wait_s = waiting * self._mean_slot_s / self._limit
        would_time_out = waiting > self._limit and expected_wait_s > MAX_EXPECTED_WAIT * self._max_wait_s
        if waiting >= self._max_waiting or would_time_out:
            attempt.fail(Fault.QUEUE_FULL, now)
        else:
            self.waiting[attempt] = None

    def leave(self, held_s: float, now: float) -> None:
        """Give back a slot that was held for `held_s`."""
        self.in_service -= 1
        if held_s > self._max_wait_s:
            held_s = self._max_wait_s  # one very long request says little about the next
        self._mean_slot_s += SLOT_TIME_WEIGHT * (held_s - self._mean_slot_s)
        if self.waiting:
            self._admit_waiting(now)

    def sweep(self, now: float) -> None:
        """Fail the attempts that have waited for longer than `timeouts.queue_s`."""
        while self.waiting and now - next(iter(self.waiting)).picked_at > self._max_wait_s:
            self.waiting.popitem(last=False)[0].fail(Fault.QUEUE_TIMEOUT, now)

    def _admit_waiting(self, now: float) -> None:
        # An admitted attempt that fails at once calls `leave`, and so this method again. Without the flag, a long queue
        # of such attempts would overflow the stack.
        if self._admitting:
            return
        self._admitting = True
        try:
            while self.waiting and self.in_service < self._limit:
                self.in_service += 1
                self.waiting.popitem(last=False)[0].admitted(now)
        finally:
            self._admitting = False


class RetryBudget:
    """Keeps retries from multiplying the load on a failing cluster.

    Each user's request adds `limits.retry_budget`, a fraction of one retry, to `balance`. Each retry spends 1.
    """

    __slots__ = ("balance",)

    def __init__(self) -> None:
        self.balance = MAX_SAVED_RETRIES

    def spend(self) -> bool:
        """Pay for one retry, if the balance allows it. The balance is capped here, to keep deposits cheap."""
        if self.balance < 1:
            return False
        self.balance = min(self.balance, MAX_SAVED_RETRIES) - 1
        return True
