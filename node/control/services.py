"""All of a site's services: which exist, which are awake or draining, and which of them a peer's record concerns.

`ControlPlane` passes each reading and each change of a peer through here, to the `ServiceControl`s that need it. A
named service is *asleep* while no site has requests for it, and is then left out of gossip records. So records do not
tell which services a peer has. Each peer is asked for its `ServiceList` instead, which also holds the *permissions*
that it grants this site: whether it serves this site's requests, and whether it may send its own here.
"""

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
from node.peer.codec import GossipPayload, ServiceList

READ_ALL_INTERVAL_MS = 1000  # services that are asleep are read this often, to notice that their backends have failed
LIST_RETRY_MS = 1000  # before a peer that has not sent its service list is asked again
MAX_LIST_REQUESTS = 8  # peers that are asked after one reading

ListVersion = tuple[int, int]
"""A peer's boot number, which is new with each start, and its `permissions_version`."""


class PeerServiceLists:
    """A cache of each peer's `ServiceList`. A peer is asked again when its gossip record shows a newer version."""

    def __init__(self) -> None:
        self._cached: dict[str, tuple[ListVersion, Mapping[str, int]]] = {}
        self._ask_at_ms: dict[str, float] = {}

    def permissions(self, peer: str) -> Mapping[str, int]:
        """The permission bits that the peer grants this site, for each of its named services."""
        return self._cached[peer][1] if peer in self._cached else {}

    def expect(self, peer: str, version: ListVersion | None, now_ms: float) -> None:
        """Note the version in the peer's record, or None if the peer is gone or has no named service."""
        cached = self._cached[peer][0] if peer in self._cached else None
        if cached and (version is None or version[0] != cached[0]):
            del self._cached[peer]
            cached = None
        if version is None or (cached and cached >= version):
            self._ask_at_ms.pop(peer, None)
        else:
            self._ask_at_ms.setdefault(peer, now_ms)

    def due(self, now_ms: float) -> list[str]:
        """Return the peers to ask now, and schedule their retries."""
        peers = list(islice((peer for peer, at_ms in self._ask_at_ms.items() if at_ms <= now_ms), MAX_LIST_REQUESTS))
        for peer in peers:
            del self._ask_at_ms[peer]  # moves it to the end of the dict, so that other peers get their turn
            self._ask_at_ms[peer] = now_ms + LIST_RETRY_MS
        return peers

    def store(self, peer: str, boot: int, received: ServiceList) -> None:
        """Cache a peer's list, unless it is outdated or was not asked for."""
        version = boot, received.terms_version
        if peer in self._ask_at_ms and (peer not in self._cached or version > self._cached[peer][0]):
            self._cached[peer] = version, received.terms


class ServiceControls(dict[str, ServiceControl]):
    """The site's services by name. The default one is always there, and first."""

    def __init__(self, default: ServiceControl, rng: random.Random) -> None:
        super().__init__({DEFAULT: default})
        self.default = default
        self.awake = [default]
        """The services that are in the gossip record. The default one always is, and comes first."""
        self.phase: Phase = "serving"
        self.permissions_version = 0
        self.peer_lists = PeerServiceLists()
        self.last_read: Collection[str] = (DEFAULT,)
        self._rng = rng
        self._drained: set[str] = set()
        self._reach: dict[str, object] = {}
        """For each peer, all that matters to a sleeping service: its link's state, relay address and permissions."""
        self._read_all_at_ms = -math.inf
        self._turn = 0

    def reconfigure(self, config: Config, now_ms: float) -> None:
        """Add, remove and update services. The caller must then call `update_peer` for every peer."""
        configs, before = config.by_service(), self._permission_inputs()
        for name in self.keys() - configs.keys():
            del self[name]
        for name, each in configs.items():
            if name not in self:
                # A service that comes back has a new epoch, so that its row's versions may start again.
                self[name] = ServiceControl(name, each, self._rng.getrandbits(32), self._rng, now_ms)
            self[name].reconfigure(each)
        if before != self._permission_inputs():
            self.permissions_version += 1
        self._drained.intersection_update(configs)
        self._reach.clear()
        self._apply_phase()
        self._list_awake()

    def list_for(self, peer: str) -> ServiceList:
        """This site's named services, with the permissions that it grants `peer`."""
        permissions = {name: service.permissions_for(peer) for name, service in self.items() if name != DEFAULT}
        return ServiceList(self.permissions_version, permissions)

    def set_phase(self, phase: Phase, service: str | None = None) -> None:
        """Set the phase of one service, or of the site. Setting the site to "serving" ends every service's drain."""
        if service is None:
            self.phase = phase
            if phase == "serving":
                self._drained.clear()
        elif phase == "serving":
            self._drained.discard(service)
        else:
            self._drained.add(service)
        self._apply_phase()

    def to_read(self, in_use: Collection[str], now_ms: float) -> list[str]:
        """The services whose counters to read now. `in_use` are those for which the data plane has had requests."""
        if now_ms >= self._read_all_at_ms:
            self._read_all_at_ms = now_ms + READ_ALL_INTERVAL_MS
            return list(self)
        # Readings are most of a service's processor time, so each named service is read only every other time.
        self._turn ^= 1
        woken = [name for name in in_use if not self[name].awake and name != DEFAULT]
        return [DEFAULT, *(service.name for service in self.awake[1 + self._turn :: 2]), *woken]

    def measure(self, readings: Mapping[str, Counters], now_ms: float, lag_ms: float) -> None:
        self.last_read = readings.keys()
        for name, counters in readings.items():
            self[name].measure(counters, now_ms, lag_ms)
        self._list_awake()

    def remove_peer(self, peer: str, now_ms: float) -> Iterable[ServiceControl]:
        """Remove a peer from every service. Returns the services, to be passed to `repair_plans`."""
        self._reach.pop(peer, None)
        self.peer_lists.expect(peer, None, now_ms)
        for service in self.values():
            service.set_contact(peer, None, now_ms)
        return self.values()

    def update_peer(
        self, peer: str, link: Link, old: GossipPayload | None, new: GossipPayload, written_at_ms: float, now_ms: float
    ) -> Iterable[ServiceControl]:
        """Pass a peer's payload and link to the services that they concern. Returns those, for `repair_plans`.

        `old` is the peer's previous payload, and `written_at_ms` is when the peer published `new`.
        """
        round_trip_ms = link.round_trip.ms if link.up else None
        self.default.set_contact(peer, Contact(new.default, round_trip_ms, link.terms, written_at_ms), now_ms)
        if len(self) == 1:
            return (self.default,)
        self.peer_lists.expect(peer, None if new.services is None else (link.boot, new.permissions_version), now_ms)
        states, permissions = new.services or {}, self.peer_lists.permissions(peer)
        reach = round_trip_ms is not None, new.relay_address, permissions
        concerned = list(self)
        if self._reach.get(peer) == reach:  # then services that are asleep at both sites can be skipped
            concerned = [*(each.name for each in self.awake), *states, *((old and old.services) or ())]
        self._reach[peer] = reach
        services = [self[name] for name in dict.fromkeys(concerned) if name in self]
        for service in services[1:]:
            contact = None
            if service.name in permissions:
                contact = Contact(states.get(service.name), round_trip_ms, permissions[service.name], written_at_ms)
            service.set_contact(peer, contact, now_ms)
        return services

    def repair_plans(self, updated: Iterable[ServiceControl], now_ms: float) -> None:
        """After peers have changed, move requests away from the unusable ones, and list the services that woke."""
        for service in updated:
            service.coordinator.repair(now_ms)
            if service.awake and service not in self.awake:
                self._list_awake()

    def _apply_phase(self) -> None:
        for name, service in self.items():
            service.phase = "draining" if self.phase == "serving" and name in self._drained else self.phase
        self._read_all_at_ms = -math.inf  # a sleeping service must be read to act on its new phase

    def _permission_inputs(self) -> dict[str, object]:
        return {name: (service.is_hosted, service.config.trust) for name, service in self.items()}

    def _list_awake(self) -> None:
        self.awake = [service for service in self.values() if service.awake or service is self.default]
