"""Admission control: what a request costs, and whether a service takes it on. Each service has one of each class.

Routes       gives a user's request its route and its cost, in units of work (1 by default)
RelayGuard   checks a request that a peer (another site) has relayed here, and caps such work
"""

import math
import posixpath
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
