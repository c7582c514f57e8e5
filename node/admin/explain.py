"""A site's state in sentences: why each member does or does not get requests, and what is wrong."""

from coordinator.protocol.messages import Report
from node.admin.schema import OVERLOAD_PRICE_MS
from node.control.site import SERVES, Site


def reason_for_self(site: Site) -> str:
    share = site.view.row.shares.get(site.config.name, 0.0)
    if site.phase == "draining":
        return "This site is draining, and keeps only what can run nowhere else."
    if not site.counters.health:
        return "This site's backends are down."
    if site.blames_itself:
        return "This site's backends fail requests that other sites serve, so they get only a trickle."
    return f"This site keeps {share:.0%} of its own requests."


def reason_for_peer(site: Site, name: str, own: Report) -> str:
    if obstacle := _obstacle(site, name):
        return f"Gets nothing: {obstacle}."
    view, report = site.view, site.payloads[name].report
    travel_ms = view.usable[name]
    there = f"{travel_ms:.0f} ms of travel plus its price ({_price(report.price)})"
    if share := view.row.shares.get(name):
        return f"Gets {share:.1%}: {there}, against the price here ({_price(own.price)})."
    if not own.demand:
        return "Gets nothing: this site has no requests to send."
    paid_ms = max(
        view.usable[used] + site.payloads[used].report.price if used in view.usable else own.price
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


def _obstacle(site: Site, name: str) -> str | None:
    member, link, payload = site.gossip.members.table[name], site.gossip.prober.links.get(name), site.payloads[name]
    if member.state == "left":
        return "it has shut down"
    if link is None:
        return "no site can reach it"
    if site.gossip.identity.rival:
        return "another site holds this site's name"
    if not site.config.trust.sends_to(name):
        return "this site's trust lists do not allow sending to it"
    if not link.up or link.round_trip.ms is None:
        return "this site's probes do not get through to it"
    if not link.terms & SERVES:
        return "its trust lists do not allow serving this site"
    if payload.draining:
        return "it is draining"
    if payload.blamed or name in site.counters.blamed:
        return "it fails requests that other sites serve"
    if not payload.report.accepting:
        return "its backends are down"
    return None if name in site.view.usable else "requests relayed to it are failing"


def warnings_of(site: Site, now_ms: float) -> list[str]:
    config, view, identity = site.config, site.view, site.gossip.identity
    warnings = []
    if identity.rival and identity.clashes(now_ms):
        warnings.append(
            f"two live sites are named {config.name!r}: the one at {identity.rival.address} came first, "
            "so this one serves alone until one of them is renamed"
        )
    elif identity.clashes(now_ms):
        warnings.append(f"two live sites are named {config.name!r}: rename the one that started later")
    if (usable := len(view.usable) + view.local.working) < config.replicas > 1:
        warnings.append(f"replicas = {config.replicas}, but only {usable} sites are usable: requests get fewer copies")
    if not site.counters.health:
        warnings.append("no backend of this site is healthy")
    warnings += (f"site {name!r} fails requests that other sites serve, and has lost its share" for name in site.blamed)
    if site.estimate.limit and not config.backend.concurrency:
        warnings.append("lasting overload: requests that would wait longer than timeouts.queue_s are refused")
    return warnings
