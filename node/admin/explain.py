"""The sentences in `/status` and `/readyz`: why each site does or does not get this site's requests, and warnings.

A site's *price* is the delay that one more request there adds, to itself and to all others. The plan sends requests to
where round trip plus price is least. An *exchange* is the step in which two sites divide their load anew.
"""

from coordinator.protocol.messages import Report
from node.admin.schema import OVERLOAD_PRICE_MS
from node.config.services import DEFAULT
from node.control.lag import NOTABLE_MS
from node.control.service import ServiceControl
from node.control.site import ControlPlane
from node.peer.codec import SERVES


def reason_for_self(service: ServiceControl) -> str:
    """Say how many of its own requests this site keeps, or why it keeps none."""
    share = service.view.row.shares.get(service.config.name, 0.0)
    if not service.is_hosted:
        return "This site has no backend for this service."
    if service.phase == "draining":
        return "This site is draining, and keeps only what can run nowhere else."
    if not service.counters.health:
        return "This site's backends are down."
    if service.ejects_itself:
        return "This site's backends fail requests that other sites serve, so they get only a trickle."
    return f"This site keeps {share:.0%} of its own requests."


def reason_for_peer(site: ControlPlane, service: ServiceControl, name: str, own: Report) -> str:
    """Say why the peer `name` does or does not get this site's requests. `own` is this site's report."""
    if obstacle := _site_obstacle(site, name) or _service_obstacle(service, name):
        return f"Gets nothing: {obstacle}."
    view, report = service.view, service.view.peers[name].report
    travel_ms = view.usable[name]
    there = f"{travel_ms:.0f} ms of travel plus its price ({_price(report.price)})"
    if share := view.row.shares.get(name):
        return f"Gets {share:.1%}: {there}, against the price here ({_price(own.price)})."
    if not own.demand:
        return "Gets nothing: this site has no requests to send."
    paid_ms = max(
        view.usable[used] + view.peers[used].report.price if used in view.usable else own.price
        for used in view.row.shares
    )
    if travel_ms + report.price >= paid_ms:
        return f"Gets nothing: {there} is more than this site pays now ({_price(paid_ms)})."
    if report.foreign_cap is not None:
        return "Gets nothing: it is cheap, but caps the load that it takes from others."
    return (
        f"Gets nothing yet: {there} beats what this site pays now ({_price(paid_ms)}), "
        "but no exchange has found a gain above the noise."
    )


def _price(price_ms: float) -> str:
    return f"{price_ms:,.0f} ms" if price_ms < OVERLOAD_PRICE_MS else "very high: overloaded"


def _site_obstacle(site: ControlPlane, name: str) -> str | None:
    """What rules the peer out for every service, if anything."""
    if site.gossip.members.table[name].state == "left":
        return "it has shut down"
    if name not in site.gossip.prober.links:
        return "no site can reach it"
    return "another site holds this site's name" if site.gossip.identity.rival else None


def _service_obstacle(service: ServiceControl, name: str) -> str | None:
    """What rules the peer out for this service, whatever its price."""
    if (contact := service.contacts.get(name)) is None:
        return "it does not have this service"
    if not service.takes_requests:
        return "this site has no top-level backend, and so no default service"
    state = service.state_at(name)
    if not service.config.trust.sends_to(name):
        return "this site's trust lists do not allow sending to it"
    if contact.round_trip_ms is None:
        return "this site's probes do not get through to it"
    if not contact.permissions & SERVES:
        return "its trust lists do not allow serving this site, or it has no backend for this service"
    if state.draining:
        return "it is draining"
    if state.ejected or name in service.counters.ejected:
        return "it fails requests that other sites serve"
    if not state.report.accepting:
        return "its backends are down"
    return None if name in service.view.usable else "requests relayed to it are failing"


def why_not_ready(service: ServiceControl) -> str | None:
    """Why this site cannot serve the service's requests, locally or through a peer. None if it can."""
    if service.phase != "serving":
        return service.phase
    if not (service.is_hosted and service.counters.health) and not service.view.usable:
        return "no backend is healthy, and no peer is usable"
    return None


def warnings_of_site(site: ControlPlane, now_ms: float) -> list[str]:
    """Warn if the daemon is short of processor time, or if another live site has this site's name."""
    name, identity = site.config.name, site.gossip.identity
    warnings = []
    if site.lag.is_lasting:
        warnings.append(f"the event loop lags by over {NOTABLE_MS:.0f} ms: the daemon needs more processor time")
    if identity.clashes(now_ms) and identity.rival:
        warnings.append(
            f"two live sites are named {name!r}: the one at {identity.rival.address} came first, "
            "so this one serves alone until one of them is renamed"
        )
    elif identity.clashes(now_ms):
        warnings.append(f"two live sites are named {name!r}: rename the one that started later")
    return warnings


def warnings_of(service: ServiceControl) -> list[str]:
    """What is wrong with one service, as the control plane sees it."""
    if not service.takes_requests:
        return []
    config, view = service.config, service.view
    warnings = []
    if config.replicas > 1 and (usable := len(view.usable) + view.local.working) < config.replicas:
        warnings.append(f"replicas = {config.replicas}, but only {usable} sites are usable: requests get fewer copies")
    if service.is_hosted and not service.counters.health:
        warnings.append("no backend of this site is healthy")
    if not service.is_hosted and not view.usable:
        warnings.append("this site only sends, and no site that hosts the service is usable")
    warnings += (
        f"site {name!r} fails requests that other sites serve, and has lost its share" for name in service.ejected
    )
    if service.estimate.limit and not config.backend.concurrency:
        warnings.append("lasting overload: requests that would wait longer than timeouts.queue_s are refused")
    return warnings


def named(service: str, sentence: str) -> str:
    """Prefix a sentence with the service that it is about, unless that is the default one."""
    return sentence if service == DEFAULT else f"service {service}: {sentence}"
