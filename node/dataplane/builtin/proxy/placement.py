"""The site for each try of a request. None, or no sites, means that only backends which are out are left."""

from coordinator.routing.affinity import AffinityEntry
from coordinator.routing.outliers import PairedProbe
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.backends import Backend


def first_site(service: ServiceProxy, request: Request, now: float) -> tuple[str | None, PairedProbe[str] | None]:
    """With the trial of a suspect site that the request is part of, if any."""
    outliers, limiter, stats, cost, now_ms = service.outliers, service.limiter, service.stats, request.cost, now * 1000
    in_flight = limiter.in_service + len(limiter.waiting)
    probe = outliers.next_probe(now_ms) if outliers.cases else None
    name = service.router.pick_for(probe, now_ms, in_flight, cost, service.avoid, outliers.ejected) if probe else None
    if name is None:
        probe, name = None, service.router.pick(now_ms, in_flight, cost, service.shunned)
    stats.demand += cost
    stats.sent[name or service.name] += cost
    return name, probe


def site_of_key(service: ServiceProxy, request: Request, place: AffinityEntry[Backend], now: float) -> str | None:
    """None if the key is new or has lost its place, and so is to be placed as any request would be."""
    name, backend = place.site or (service.name if place.backend else None), place.backend
    if name is None or name in service.shunned or not service.router.may_use(name):
        return None
    if name == service.name and backend is not None and backend not in service.backends.up:
        return None
    if request.waits:
        return name
    stats, cost, better = service.stats, request.cost, None
    if (worth_ms := _worth_ms(service)) is not None:
        level = _level_at(service, backend) if backend else service.in_flight
        better = service.router.better_than(name, level, worth_ms, now * 1000, service.in_flight, cost, service.shunned)
    if better is None or better == name:
        request.is_held = True
        stats.pinned += cost * (name == service.name)
    else:
        stats.demand += cost
    stats.sent[better or name] += cost
    return better or name


def backend_of_key(service: ServiceProxy, request: Request, backend: Backend | None) -> Backend | None:
    """The backend that the key was at, unless it is out, has failed this request, or is worth leaving."""
    backends = service.backends.up
    if backend is None or backend not in backends or backend in request.tried:
        return None
    if (worth_ms := _worth_ms(service)) is None or request.waits:
        return backend
    emptiest = min(backends, key=lambda each: each.outstanding)
    saving_ms = service.router.local_saving(_level_at(service, backend), _level_at(service, emptiest))
    return None if request.cost * saving_ms > worth_ms else backend


def _worth_ms(service: ServiceProxy) -> float | None:
    return service.affinity.settings.worth_ms if service.affinity else None


def _level_at(service: ServiceProxy, backend: Backend) -> int:
    """The curve is the whole site's, so a backend is priced as the site would be if all were as full."""
    return backend.outstanding * len(service.backends.up) + len(service.limiter.waiting)


def count_unplanned(service: ServiceProxy, request: Request, name: str) -> None:
    """A request that must go to this site is still demand."""
    if not (request.local or request.waits):
        service.stats.demand += request.cost
        service.stats.sent[name] += request.cost


def can_be_copied(service: ServiceProxy, request: Request) -> bool:
    needs_one_place = request.head.upgrade or request.login is not None or request.place is not None
    return request.idempotent and not needs_one_place and 0 <= request.head.length <= service.limits.replay_bytes


def sites_for_copies(service: ServiceProxy, request: Request, now: float) -> list[str]:
    names = service.router.pick_distinct(now * 1000, service.in_flight, service.replicas, request.cost, service.shunned)
    for name in names or [service.name]:
        service.stats.demand += request.cost
        service.stats.sent[name] += request.cost
    return names


def next_site(service: ServiceProxy, request: Request, now: float) -> str | None:
    avoid = {*service.shunned, *(name for name in request.tried if isinstance(name, str))}
    if not service.backends.untried(request.tried, last_resort=False):
        avoid.add(service.name)
    if request.local:
        return None if service.name in avoid else service.name
    # A stale connection, or one backend's failure, is no reason for a key to leave its site.
    if request.place and (name := request.place.site) and name not in avoid and service.router.may_use(name):
        return name
    return service.router.pick(now * 1000, service.in_flight, request.cost, avoid)


def has_last_resort(service: ServiceProxy, request: Request) -> bool:
    return service.name not in request.tried and bool(service.backends.untried(request.tried, last_resort=True))
