"""A site's services together: which exist, which are awake or drained, and which of them a peer's news concerns."""

import math
import random
from collections.abc import Collection, Iterable, Mapping
from itertools import islice

from coordinator.estimation.counters import Counters
from gossip.prober import Link
from node.config import Config
from node.config.services import DEFAULT
from node.control.local import Phase
from node.control.service import Contact, ServiceControl
from node.peer.codec import Catalogue, GossipPayload

READ_SLEEPERS_MS = 1000  # only to notice that their backends have failed


ASK_AGAIN_MS = 1000
ASKED_AT_ONCE = 8
Edition = tuple[int, int]
"""A peer's boot, and the version of its terms."""


class Catalogues:
    def __init__(self) -> None:
        self._held: dict[str, tuple[Edition, Mapping[str, int]]] = {}
        self._ask_at_ms: dict[str, float] = {}

    def terms(self, peer: str) -> Mapping[str, int]:
        return self._held[peer][1] if peer in self._held else {}

    def expect(self, peer: str, edition: Edition | None, now_ms: float) -> None:
        """The peer's record names this edition. None if it has no services, or is gone."""
        held = self._held[peer][0] if peer in self._held else None
        if held and (edition is None or edition[0] != held[0]):
            del self._held[peer]
            held = None
        if edition is None or (held and held >= edition):
            self._ask_at_ms.pop(peer, None)
        else:
            self._ask_at_ms.setdefault(peer, now_ms)

    def due(self, now_ms: float) -> list[str]:
        """The peers to ask now."""
        peers = list(islice((peer for peer, at_ms in self._ask_at_ms.items() if at_ms <= now_ms), ASKED_AT_ONCE))
        for peer in peers:
            del self._ask_at_ms[peer]  # to the back of the line
            self._ask_at_ms[peer] = now_ms + ASK_AGAIN_MS
        return peers

    def take(self, peer: str, boot: int, catalogue: Catalogue) -> None:
        """`boot` is that of the peer's record. One that is late, or that nobody asked for, is ignored."""
        edition = boot, catalogue.terms_version
        if peer in self._ask_at_ms and (peer not in self._held or edition > self._held[peer][0]):
            self._held[peer] = edition, catalogue.terms


class ServiceControls(dict[str, ServiceControl]):
    """By name. The default one is always there, and first."""

    def __init__(self, default: ServiceControl, rng: random.Random) -> None:
        super().__init__({DEFAULT: default})
        self.default = default
        self.awake = [default]
        """Those that are in the gossip record. The default one always is."""
        self.phase: Phase = "serving"
        self.terms_version = 0
        self.catalogues = Catalogues()
        self.last_read: Collection[str] = (DEFAULT,)
        self._rng = rng
        self._drained: set[str] = set()
        self._reach: dict[str, object] = {}
        """For each peer, all that a sleeping service needs to know of it."""
        self._read_sleepers_ms, self._turn = -math.inf, 0

    def reconfigure(self, config: Config, now_ms: float) -> None:
        """Every peer is to be introduced again afterwards."""
        configs, offered = config.by_service(), self._offered()
        for name in self.keys() - configs.keys():
            del self[name]
        for name, each in configs.items():
            if name not in self:
                # A service that comes back has a new epoch, so that its row's versions may start again.
                self[name] = ServiceControl(name, each, self._rng.getrandbits(32), self._rng, now_ms)
            self[name].reconfigure(each)
        self.terms_version += offered != self._offered()
        self._drained.intersection_update(configs)
        self._reach.clear()
        self._pass_on_phase()
        self._list_awake()

    def catalogue_for(self, peer: str) -> Catalogue:
        return Catalogue(self.terms_version, {name: self[name].terms_for(peer) for name in self if name != DEFAULT})

    def set_phase(self, phase: Phase, service: str | None = None) -> None:
        """Of one service, or of the site. Putting the site back in service does so for every service."""
        if service is None:
            self.phase = phase
            if phase == "serving":
                self._drained.clear()
        elif phase == "serving":
            self._drained.discard(service)
        else:
            self._drained.add(service)
        self._pass_on_phase()

    def to_read(self, in_use: Collection[str], now_ms: float) -> list[str]:
        """Those whose counters are wanted now, given those that the data plane has seen `in_use`."""
        if now_ms >= self._read_sleepers_ms:
            self._read_sleepers_ms = now_ms + READ_SLEEPERS_MS
            return list(self)
        # Named services take turns, in two halves. The processor time of a service is mostly that of its readings.
        self._turn ^= 1
        woken = [name for name in in_use if not self[name].awake and name != DEFAULT]
        return [DEFAULT, *(service.name for service in self.awake[1 + self._turn :: 2]), *woken]

    def measure(self, readings: Mapping[str, Counters], now_ms: float) -> None:
        self.last_read = readings.keys()
        for name, counters in readings.items():
            self[name].measure(counters, now_ms)
        self._list_awake()

    def forget(self, peer: str, now_ms: float) -> Iterable[ServiceControl]:
        """Like `introduce`, it returns those that were told, to be passed to `settle`."""
        self._reach.pop(peer, None)
        self.catalogues.expect(peer, None, now_ms)
        for service in self.values():
            service.see(peer, None, now_ms)
        return self.values()

    def introduce(
        self, peer: str, link: Link, old: GossipPayload | None, new: GossipPayload, written_at_ms: float, now_ms: float
    ) -> Iterable[ServiceControl]:
        round_trip_ms = link.round_trip.ms if link.up else None
        self.default.see(peer, Contact(new.default, round_trip_ms, link.terms, written_at_ms), now_ms)
        if len(self) == 1:
            return (self.default,)
        self.catalogues.expect(peer, None if new.services is None else (link.boot, new.terms_version), now_ms)
        states, terms = new.services or {}, self.catalogues.terms(peer)
        reach = round_trip_ms is not None, new.relay_address, terms
        concerned = list(self)
        if self._reach.get(peer) == reach:
            concerned = [*(each.name for each in self.awake), *states, *((old and old.services) or ())]
        self._reach[peer] = reach
        services = [self[name] for name in dict.fromkeys(concerned) if name in self]
        for service in services[1:]:
            contact = None
            if service.name in terms:
                contact = Contact(states.get(service.name), round_trip_ms, terms[service.name], written_at_ms)
            service.see(peer, contact, now_ms)
        return services

    def settle(self, told: Iterable[ServiceControl], now_ms: float) -> None:
        for service in told:
            service.coordinator.repair(now_ms)
            if service.awake and service not in self.awake:
                self._list_awake()

    def _pass_on_phase(self) -> None:
        for name, service in self.items():
            service.phase = "draining" if self.phase == "serving" and name in self._drained else self.phase
        self._read_sleepers_ms = -math.inf

    def _offered(self) -> dict[str, object]:
        return {name: (service.is_hosted, service.config.trust) for name, service in self.items()}

    def _list_awake(self) -> None:
        self.awake = [service for service in self.values() if service.awake or service is self.default]
