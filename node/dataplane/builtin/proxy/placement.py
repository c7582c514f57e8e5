"""Chooses the site for each attempt of a request, and counts the request as demand for the control plane.

`Transaction.start` uses the first of these rules that applies:

1. A client that has authenticated a connection (NTLM, Negotiate) returns to it: `site_of_reservation`.
2. A request on a `local` route, or one that a peer has relayed here, runs at this site.
3. A request with a known affinity key goes where that key last ran: `site_of_key`.
4. A request on a `waits` route is no load, and goes to the nearest usable site.
5. With `replicas`, a request that can be repeated goes to several sites at once: `sites_for_replicas`.
6. Any other request goes where the router, `coordinator/routing/router.py`, says: `first_site`.

If no site is usable, the request is tried here as a *last resort*, on backends that are out of the rotation.

*Demand* is work that the plan may move between sites. *Pinned* work is load that the plan must leave where it is.
"""

from coordinator.routing.affinity import AffinityEntry
from coordinator.routing.outliers import PairedProbe
from node.dataplane.builtin.http.connection_auth import AUTHORIZATION
from node.dataplane.builtin.http.streams import ClientInfo
from node.dataplane.builtin.proxy.request import AuthReservation, Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.backends import Backend
from node.peer import relay_headers

_RESERVED_TO = relay_headers.RESERVED_TO.lower()
_ADDED_BY_PROXIES = frozenset({b"via", b"forwarded", b"x-forwarded-for"})


def _count_demand(service: ServiceProxy, request: Request, site_name: str) -> None:
    service.stats.demand += request.cost
    service.stats.sent[site_name] += request.cost


def first_site(service: ServiceProxy, request: Request, now: float) -> tuple[str | None, PairedProbe[str] | None]:
    """Return the router's choice, and the paired probe if outlier detection uses this request to test a site."""
    # Nearly every request comes this way, so `service.in_flight` and `_count_demand` are inlined.
    outliers, limiter, stats = service.outliers, service.limiter, service.stats
    cost = request.cost
    now_ms = now * 1000
    in_flight = limiter.in_service + len(limiter.waiting)
    probe = outliers.next_probe(now_ms) if outliers.cases else None
    name = service.router.pick_for(probe, now_ms, in_flight, cost, service.avoided, outliers.ejected) if probe else None
    if name is None:
        probe = None
        name = service.router.pick(now_ms, in_flight, cost, service.excluded)
    stats.demand += cost
    stats.sent[name or service.site_name] += cost
    return name, probe


# Affinity.


def site_of_key(service: ServiceProxy, request: Request, entry: AffinityEntry[Backend], now: float) -> str | None:
    """Return the site where the request's key last ran, or another that saves more than `affinity.worth_ms`.

    None means that the key is new, or that its site or backend is unusable, so the request is to be placed as usual.
    """
    backend = entry.backend
    name = entry.site or (service.site_name if backend else None)
    if name is None or name in service.excluded or not service.router.may_use(name):
        return None
    if name == service.site_name and backend is not None and backend not in service.backends.up:
        return None
    if request.waits:
        return name
    better = None
    if (worth_ms := _worth_ms(service)) is not None:
        router, in_flight = service.router, service.in_flight
        ahead = _in_flight_like(service, backend) if backend else in_flight
        better = router.better_than(name, ahead, worth_ms, now * 1000, in_flight, request.cost, service.excluded)
    if better is not None and better != name:
        _count_demand(service, request, better)
        return better
    request.held_by_affinity = True
    service.stats.sent[name] += request.cost
    if name == service.site_name:
        service.stats.pinned += request.cost
    return name


def backend_of_key(service: ServiceProxy, request: Request, backend: Backend | None) -> Backend | None:
    """Return the key's `backend`, unless it is out, has failed this request, or another saves more than `worth_ms`."""
    backends = service.backends.up
    if backend is None or backend not in backends or backend in request.tried:
        return None
    if (worth_ms := _worth_ms(service)) is None or request.waits:
        return backend
    emptiest = min(backends, key=lambda each: each.outstanding)
    saving_ms = service.router.local_saving(_in_flight_like(service, backend), _in_flight_like(service, emptiest))
    return None if request.cost * saving_ms > worth_ms else backend


def _worth_ms(service: ServiceProxy) -> float | None:
    return service.affinity.settings.worth_ms if service.affinity else None


def _in_flight_like(service: ServiceProxy, backend: Backend) -> int:
    """The requests that would be in flight at this site if every backend were as busy as this one.

    The router has a cost curve only for the whole site, and this lets that curve price a single backend.
    """
    return backend.outstanding * len(service.backends.up) + len(service.limiter.waiting)


# Replicas and retries.


def can_be_replicated(service: ServiceProxy, request: Request) -> bool:
    """Whether the request is safe to run twice, is tied to no site, and has a body small enough to buffer."""
    needs_one_site = request.head.upgrade or request.reservation is not None or request.affinity is not None
    return request.idempotent and not needs_one_site and 0 <= request.head.length <= service.limits.replay_bytes


def sites_for_replicas(service: ServiceProxy, request: Request, now: float) -> list[str]:
    """Return up to `replicas` different sites, or none if no site is usable. Each replica counts as demand."""
    now_ms = now * 1000
    names = service.router.pick_distinct(now_ms, service.in_flight, service.replicas, request.cost, service.excluded)
    for name in names or [service.site_name]:
        _count_demand(service, request, name)
    return names


def site_for_retry(service: ServiceProxy, request: Request, now: float) -> str | None:
    """Return a site that the request has not failed at, or this site if it has an untried backend. None if neither."""
    avoid = {*service.excluded, *(name for name in request.tried if isinstance(name, str))}
    if not service.backends.untried(request.tried, last_resort=False):
        avoid.add(service.site_name)
    if request.local_only:
        return None if service.site_name in avoid else service.site_name
    # A stale connection, or one backend's failure, is no reason for a key to leave its site.
    if request.affinity and (name := request.affinity.site) and name not in avoid and service.router.may_use(name):
        return name
    return service.router.pick(now * 1000, service.in_flight, request.cost, avoid)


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
            if not (request.local_only or request.waits):
                _count_demand(service, request, reservation.site_name)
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
    return peer is not None and reservation.pool is peer.pool and reservation.site_name not in service.avoided
