"""The site for each try of a request. None, or no sites, means that only backends which are out are left."""

from coordinator.routing.blame import Trial
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import Service


def first_site(service: Service, request: Request, now: float) -> tuple[str | None, Trial[str] | None]:
    """With the trial of a suspect site that the request is part of, if any."""
    jury, gate, tally, cost, now_ms = service.jury, service.gate, service.tally, request.cost, now * 1000
    present = gate.in_service + len(gate.waiting)
    trial = jury.next_trial(now_ms) if jury.cases else None
    name = service.router.pick_for(trial, now_ms, present, cost, service.avoid, jury.blamed) if trial else None
    if name is None:
        trial, name = None, service.router.pick(now_ms, present, cost, service.shunned)
    tally.demand += cost
    tally.sent[name or service.name] += cost
    return name, trial


def count_unplanned(service: Service, request: Request, name: str) -> None:
    """A request that must go to this site is still demand."""
    if not (request.local or request.waits):
        service.tally.demand += request.cost
        service.tally.sent[name] += request.cost


def can_be_copied(service: Service, request: Request) -> bool:
    needs_one_connection = request.head.upgrade or request.login is not None
    return request.idempotent and not needs_one_connection and 0 <= request.head.length <= service.limits.replay_bytes


def sites_for_copies(service: Service, request: Request, now: float) -> list[str]:
    names = service.router.pick_distinct(now * 1000, service.present, service.replicas, request.cost, service.shunned)
    for name in names or [service.name]:
        service.tally.demand += request.cost
        service.tally.sent[name] += request.cost
    return names


def next_site(service: Service, request: Request, now: float) -> str | None:
    avoid = {*service.shunned, *(name for name in request.tried if isinstance(name, str))}
    if not service.backends.untried(request.tried, last_resort=False):
        avoid.add(service.name)
    if request.local:
        return None if service.name in avoid else service.name
    return service.router.pick(now * 1000, service.present, request.cost, avoid)


def has_last_resort(service: Service, request: Request) -> bool:
    return service.name not in request.tried and bool(service.backends.untried(request.tried, last_resort=True))
