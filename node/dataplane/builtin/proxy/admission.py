"""Taking a request in: what it costs, whether it may leave the site, and how its client is named to the next hop."""

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.streams import Client
from node.dataplane.builtin.proxy import rewrite
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.peer import relay_headers

_FRESH = relay_headers.FRESH.lower()
_HELD = relay_headers.HELD.lower()
_SOURCE = relay_headers.SOURCE.lower()


def admit_user(service: ServiceProxy, request: Request, client: Client, now: float) -> None:
    """Raises FaultError."""
    if request.has_no_service:
        raise FaultError(Fault.NO_SERVICE)
    site, head = service.site, request.head
    trusted = site.trusts(client.address) if site.trusted_proxies else False
    service.stats.arrivals += 1
    service.budget.balance += service.limits.retry_budget
    if service.routes.in_use:
        request.cost, route = service.routes.classify(head, trusted)
        request.local, request.waits = route.local, route.waits
        if route.local and not route.waits:
            service.stats.pinned += request.cost
    if (affinity := service.affinity) is not None:
        if affinity.by_source:
            request.source = site.source_of(head, client.address)
        request.place = affinity.place_for(head, request.source, now)
    forwarding = rewrite.forwarding_for_user(head, client.address, client.scheme, trusted)
    request.headers = rewrite.onward_headers(head, site.encoded_name, forwarding)
    if head.host is None:
        head.host = client.dialled


def admit_relay(service: ServiceProxy, request: Request, peer: Client, now: float) -> None:
    """Raises FaultError."""
    site, head = service.site, request.head
    if not site.still_certified(peer, now):
        raise FaultError(Fault.RECONNECT)
    if request.has_no_service:
        raise FaultError(Fault.MISDIRECTED)
    request.origin = service.guard.sender(head, site.certified_name(peer))
    request.waits = service.routes.any_waits and service.routes.match(head).waits
    request.cost = service.guard.charge(head, now, is_load=not request.waits)
    request.local = True
    if _HELD in head.held and not request.waits:
        service.stats.pinned += request.cost
    if service.affinity is not None:
        # The first release sends no address of its own, and its last hop is the nearest that there is to one.
        source = head.held.get(_SOURCE) or head.held.get(b"x-forwarded-for", b"").rpartition(b",")[2]
        request.place = service.affinity.place_for(head, source, now)
    request.fresh = _FRESH in head.held
    request.headers = rewrite.onward_headers(head, site.encoded_name, rewrite.forwarding_from_peer(head))
    if head.host is None:
        head.host = peer.dialled
