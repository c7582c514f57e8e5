"""Decides which of the balancer's choices each attempt of a request gets.

`Transaction.start` uses the first of these rules that applies:

1. A client that has authenticated a connection (NTLM, Negotiate) returns to it: `site_of_reservation`.
2. A request on a `local` route, or one that a peer has relayed here, runs at this site.
3. A request with a known affinity key goes where that key last ran: `handle_for_key`.
4. A request on a `waits` route is no load, and goes to the nearest usable site.
5. With `replicas`, a request that can be repeated goes to several sites at once.
6. Any other request goes where the balancer, `coordinator/balancer/`, says.

If no site is usable, the request is tried here as a *last resort*, on backends that are out of the rotation.
"""

from coordinator.balancer.handle import RequestHandle
from coordinator.routing.affinity import AffinityEntry
from node.dataplane.builtin.http.connection_auth import AUTHORIZATION
from node.dataplane.builtin.http.streams import ClientInfo
from node.dataplane.builtin.proxy.request import AuthReservation, Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.backends import Backend
from node.peer import relay_headers

_RESERVED_TO = relay_headers.RESERVED_TO.lower()
_ADDED_BY_PROXIES = frozenset({b"via", b"forwarded", b"x-forwarded-for"})

# Affinity.


def handle_for_key(
    service: ServiceProxy, request: Request, entry: AffinityEntry[Backend], now: float
) -> RequestHandle | None:
    """Choose the site where the request's key last ran, or another that saves more than `affinity.worth_ms`.

    None means that the key is new, or that its site or backend is unusable, so the request is to be placed as usual.
    """
    balancer, backend = service.balancer, entry.backend
    name = entry.site or (service.site_name if backend else None)
    if name is None or name in balancer.excluded or not balancer.router.may_use(name):
        return None
    if name == service.site_name and backend is not None and backend not in service.backends.up:
        return None
    if request.waits:
        return balancer.force(name, request.cost, is_load=False)
    ahead = _in_flight_like(service, backend) if backend else balancer.in_flight
    handle = balancer.pick_by_key(now * 1000, name, ahead, _worth_ms(service), request.cost)
    request.held_by_affinity = not handle.is_demand
    return handle


def backend_of_key(service: ServiceProxy, request: Request, backend: Backend | None) -> Backend | None:
    """Return the key's `backend`, unless it is out, has failed this request, or another saves more than `worth_ms`."""
    backends = service.backends.up
    if backend is None or backend not in backends or backend in request.tried:
        return None
    if (worth_ms := _worth_ms(service)) is None or request.waits:
        return backend
    emptiest = min(backends, key=lambda each: each.outstanding)
    saving_ms = service.balancer.router.local_saving(
        _in_flight_like(service, backend), _in_flight_like(service, emptiest)
    )
    return None if request.cost * saving_ms > worth_ms else backend


def _worth_ms(service: ServiceProxy) -> float | None:
    return service.affinity.settings.worth_ms if service.affinity else None


def _in_flight_like(service: ServiceProxy, backend: Backend) -> int:
    """The requests that would be in flight at this site if every backend were as busy as this one.

    The router has a cost curve only for the whole site, and this lets that curve price a single backend.
    """
    return backend.outstanding * len(service.backends.up) + len(service.balancer.limiter.waiting)


# Replicas and retries.


def can_be_replicated(service: ServiceProxy, request: Request) -> bool:
    """Whether the request is safe to run twice, is tied to no site, and has a body small enough to buffer."""
    needs_one_site = request.head.upgrade or request.reservation is not None or request.affinity is not None
    return request.idempotent and not needs_one_site and 0 <= request.head.length <= service.limits.replay_bytes


def site_for_retry(service: ServiceProxy, request: Request, now: float) -> str | None:
    """Return a site that the request has not failed at, or this site if it has an untried backend. None if neither."""
    avoid = {*service.balancer.excluded, *(name for name in request.tried if isinstance(name, str))}
    if not service.backends.untried(request.tried, last_resort=False):
        avoid.add(service.site_name)
    if request.local_only:
        return None if service.site_name in avoid else service.site_name
    # A stale connection, or one backend's failure, is no reason for a key to leave its site.
    name = request.affinity.site if request.affinity else None
    if name and name not in avoid and service.balancer.router.may_use(name):
        return name
    return service.balancer.pick_retry(now * 1000, avoid, request.cost)


def has_last_resort(service: ServiceProxy, request: Request) -> bool:
    """Whether a local backend is left to try, counting those that are out."""
    return service.site_name not in request.tried and bool(service.backends.untried(request.tried, last_resort=True))


# Connection-based authentication.


def site_of_reservation(service: ServiceProxy, request: Request, client: ClientInfo, from_peer: bool) -> str | None:
    """Set `request.reservation` if the request begins connection-based authentication, or continues it.

    Return the site that the reserved connection leads to. None means that the request is to be placed as usual.
    """
    if request.head.version == b"2":
        # HTTP/2 streams run side by side, so each gets a connection of its own that is closed after one response.
        request.reservation = AuthReservation(outlives_handshake=False)
        request.reservation.close()
        return None
    has_credentials = AUTHORIZATION in request.head.held
    one_user = _has_one_user(service, request, client, from_peer)
    reservation = client.auth_connections.get(service)
    if isinstance(reservation, AuthReservation):
        fits_route = not request.local_only or reservation.backend is not None
        if not _is_usable(service, reservation):
            client.auth_connections.pop(service).close()
        elif fits_route and reservation.outlives_handshake == one_user and (one_user or has_credentials):
            request.reservation = reservation
            return reservation.site_name
        elif has_credentials:
            reservation.close()
    if has_credentials:
        client.auth_connections[service] = request.reservation = AuthReservation(outlives_handshake=one_user)
    return None


def _has_one_user(service: ServiceProxy, request: Request, client: ClientInfo, from_peer: bool) -> bool:
    """Whether all requests on the client's connection are from the same user.

    A proxy may send anybody's request next. So may a peer, unless it says that it has reserved the connection.
    """
    held = request.head.held
    if from_peer:
        return _RESERVED_TO in held
    return _ADDED_BY_PROXIES.isdisjoint(held) and not service.site.trusts(client.address)


def _is_usable(service: ServiceProxy, reservation: AuthReservation) -> bool:
    """Whether the reserved connection is free, and still leads to a backend or a peer that may be used."""
    if not reservation.is_ready:
        return False
    if (backend := reservation.backend) is not None:
        return backend in service.backends.all and reservation.pool is backend.http1_pool and not backend.unusable
    peer = service.peers.by_name.get(reservation.site_name)
    return peer is not None and reservation.pool is peer.pool and reservation.site_name not in service.balancer.avoided
