"""The log of what changes: members, links and this site's rows."""

import logging
from collections.abc import Mapping

from node.admin.explain import named
from node.control.service import ServiceControl
from node.control.site import ControlPlane

log = logging.getLogger("nearload")

NOTABLE_SHARE = 0.05
SHARES_LOGGED = 8


class Journal:
    def __init__(self, site: ControlPlane) -> None:
        self._site = site
        self._states: dict[str, str] = {}
        self._shares: dict[str, Mapping[str, float]] = {}

    def note_changes(self) -> None:
        gossip = self._site.gossip
        states: dict[str, str] = {}
        for name, member in gossip.members.table.items():
            link = gossip.prober.links.get(name)
            cut = member.state == "alive" and link and not link.up and link.round_trip.ms is not None
            states[name] = state = "alive, but not reachable from here" if cut else member.state
            if state != self._states.get(name):
                level = logging.INFO if state in ("alive", "left") else logging.WARNING
                log.log(level, "member %r at %s: %s", name, member.record.address, state)
        self._states = states
        self._shares = {name: self._note_row(service) for name, service in self._site.services.items()}

    def _note_row(self, service: ServiceControl) -> Mapping[str, float]:
        """Returns the row as it was last logged."""
        shares, old = service.view.row.shares, self._shares.get(service.name, {service.config.name: 1.0})
        if all(abs(shares.get(site, 0) - old.get(site, 0)) < NOTABLE_SHARE for site in {*shares, *old}):
            return old
        largest = sorted(shares, key=shares.__getitem__, reverse=True)[:SHARES_LOGGED]
        log.info(
            "%s", named(service.name, "fractions: " + ", ".join(f"{site!r} {shares[site]:.0%}" for site in largest))
        )
        return shares
