"""What a request is worth and whether it is taken: routes and costs for users, trust and the load cap for peers."""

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

# The plan keeps to the cap on average. The guard is for peers that do not keep to the plan.
CAP_SLACK = 1.5
CAP_BURST_MS = 2000.0
MIN_CAP_BURST = 20.0  # units of work
_ANY_ROUTE = Route()
_RELAY = relay_headers.RELAY.lower()
_CLUSTER = relay_headers.CLUSTER.lower()
_FROM = relay_headers.FROM.lower()
_TO = relay_headers.TO.lower()
_LOGIN_TO = relay_headers.LOGIN_TO.lower()
_COST = relay_headers.COST.lower()


class Routes:
    def __init__(self, config: Config) -> None:
        self._routes = [
            (unquote_to_bytes(route.prefix), {method.encode() for method in route.methods}, route)
            for route in config.routes
        ]
        self._cost_header = config.cost_header.lower().encode() if config.cost_header else None
        self.any_waits = any(route.waits for route in config.routes)
        self.in_use = bool(self._routes or self._cost_header)

    def classify(self, head: RequestHead, trusted: bool) -> tuple[float, Route]:
        """A user's request's cost, and its route."""
        route = self.match(head)
        cost = route.cost
        if self._cost_header:
            claimed = head.held.get(self._cost_header) or head.take(self._cost_header)
            if claimed and trusted:
                cost = _cost(claimed, cost)
        return cost, route

    def match(self, head: RequestHead) -> Route:
        path = plain_path(head.target)
        for prefix, methods, route in self._routes:
            if path.startswith(prefix) and (not methods or head.method in methods):
                return route
        return _ANY_ROUTE


def plain_path(target: bytes) -> bytes:
    """The path as a backend may read it, so that no other spelling leads a local route to another site."""
    path = target.partition(b"?")[0]
    if b"%" in path:
        path = unquote_to_bytes(path)
    if b"//" in path or b"/." in path:
        folder = path.endswith((b"/", b"/.", b"/.."))
        path = posixpath.normpath(b"/" + path.lstrip(b"/")).rstrip(b"/") + (b"/" if folder else b"")
    return path


def _cost(text: bytes, default: float) -> float:
    try:
        cost = float(text)
    except ValueError:
        return default
    return min(max(cost, MIN_COST), MAX_COST) if 0 <= cost < math.inf else default


class RelayGuard:
    def __init__(self, config: Config, service: str) -> None:
        version = relay_headers.version_for(service)
        spellings = (encode_name(config.name), encode_server_name(config.name))
        self._expected = {(version, encode_name(config.cluster), each) for each in spellings}
        self.trust = config.trust
        self.own: Target | None = None
        """This site in the latest plan, which gives its capacity."""
        self._debt = 0.0
        self._debt_at = 0.0

    def sender(self, head: RequestHead, certified: str | None) -> str:
        """The site that relayed this request, if it may. `certified` is the name in its certificate, under TLS."""
        held = head.held
        to = held.get(_TO) or held.get(_LOGIN_TO)
        if (held.get(_RELAY), held.get(_CLUSTER), to) not in self._expected or _FROM not in held:
            raise FaultError(Fault.MISDIRECTED)
        name = unquote(held[_FROM].decode("latin-1"))
        if not name or (certified is not None and name != certified) or not self.trust.serves(name):
            raise FaultError(Fault.UNTRUSTED)
        return name

    def charge(self, head: RequestHead, now: float, is_load: bool) -> float:
        """A relayed request's cost, if the cap on foreign load has room for it."""
        cost = _cost(head.held[_COST], 1.0) if _COST in head.held else 1.0
        cap = self.trust.max_foreign_load
        if cap == 0:
            raise FaultError(Fault.FOREIGN_CAP)
        if is_load and cap is not None and self.own is not None:
            work_per_ms = CAP_SLACK * cap * self.own.model.capacity
            self._debt = max(0.0, self._debt - work_per_ms * (now - self._debt_at) * 1000)
            self._debt_at = now
            if self._debt >= max(MIN_CAP_BURST * max(1.0, cost), work_per_ms * CAP_BURST_MS):
                raise FaultError(Fault.FOREIGN_CAP)
            self._debt += cost
        return cost
