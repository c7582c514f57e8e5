"""The top level of a site's config: its name, addresses and balancing modes. Other modules define most tables."""

from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from node.config.dataplane import DataPlaneSettings
from node.config.fields import Address, HostPort, Penalty, RelativePath, Section, SiteName
from node.config.http import HttpSettings
from node.config.services import DEFAULT, MAX_SERVICES, ServiceName, ServiceSettings, match_rules
from node.config.trust import MAX_LISTED_SITES, Trust


class Tls(Section):
    """The `[tls]` table: mutual TLS between sites. `ca` may hold several certificates while one CA replaces another."""

    ca: RelativePath
    cert: RelativePath
    key: RelativePath


class PeerOverride(Section):
    """A `[peers.NAME]` table: settings for one peer. Its addresses here replace those that it advertises."""

    peer_address: Address | None = None
    relay_address: Address | None = None
    penalty_ms: Penalty | None = None
    """Replaces the site's and the services' `penalty_ms` for this peer."""


class Config(HttpSettings):
    """A site's whole config."""

    name: SiteName
    cluster: SiteName = "nearload"
    listen: Address = HostPort("127.0.0.1", 8080)
    """For this site's users."""
    peer_listen: Address = HostPort("127.0.0.1", 7946)
    """For peers' gossip, probes and load-balancing messages."""
    relay_listen: Address = HostPort("127.0.0.1", 7947)
    """For the requests that peers relay here."""
    admin_listen: Address = HostPort("127.0.0.1", 9090)
    peer_advertise: Address | None = None
    """Where peers reach `peer_listen`, if that differs. `relay_advertise` is the same for `relay_listen`."""
    relay_advertise: Address | None = None
    join: tuple[Address, ...] = Field(default=(), max_length=MAX_LISTED_SITES)
    """The seeds: the peer addresses of any members, through which this site finds the cluster."""
    routing: Literal["fractions", "adaptive"] = "fractions"
    """Requests follow the planned shares, or each one goes to where it adds the least delay now."""
    relief: bool = True
    """With `fractions`, a request skips a planned site whose queue has made it much slower than the best one."""
    penalty_ms: Penalty = 0
    """Added to the cost of relaying a request, as a price on egress."""
    strategy: Literal["cooperative", "selfish"] = "cooperative"
    """Minimise the latency of all sites' users, or only of this site's."""
    model: Literal["queue", "linear"] = "queue"
    """How delay grows with load: as in a queue, or in proportion, as the MinE paper assumes."""
    linear_window_ms: float = Field(default=1000, gt=0, le=60_000)
    """The linear model's load is the requests of a window this long."""
    replicas: int = Field(default=1, ge=1, le=16)
    """An idempotent request runs at this many sites, and the first good response wins."""
    insecure: bool = False
    """Allows peer traffic without `[tls]` beyond loopback."""
    admin_token: SecretStr | None = Field(default=None, min_length=16)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    tls: Tls | None = None
    trust: Trust = Trust()
    peers: dict[SiteName, PeerOverride] = Field(default_factory=dict, max_length=MAX_LISTED_SITES)
    dataplane: DataPlaneSettings = DataPlaneSettings()
    services: dict[ServiceName, ServiceSettings] = Field(default_factory=dict, max_length=MAX_SERVICES)

    def by_service(self) -> dict[str, "Config"]:
        """Return each service's config, which is the site's with the service's overrides applied.

        `DEFAULT` is always first, even if it has no backend.
        """
        return {DEFAULT: self, **{name: self._with_overrides(service) for name, service in self.services.items()}}

    def penalty_to(self, peer: str) -> float:
        override = self.peers.get(peer)
        return self.penalty_ms if override is None or override.penalty_ms is None else override.penalty_ms

    def _with_overrides(self, service: ServiceSettings) -> "Config":
        changes: dict[str, object] = {"backend": service.backend, "services": {}}
        for key in ("routing", "relief", "penalty_ms", "replicas", "routes"):
            if (value := getattr(service, key)) is not None:
                changes[key] = value
        if service.affinity is not None:
            changes["affinity"] = service.affinity or None
        for table in ("limits", "timeouts", "trust"):
            if section := getattr(service, table):
                written = {key: getattr(section, key) for key in section.model_fields_set}
                if "banned" in written:
                    written["banned"] |= self.trust.banned
                changes[table] = getattr(self, table).model_copy(update=written)
        return self.model_copy(update=changes)

    @model_validator(mode="after")
    def _each_request_has_one_service(self) -> Self:
        if not self.backend.urls and not self.services:
            raise ValueError("backend is missing")
        match_rules(self.services)  # raises if two services overlap
        return self

    @model_validator(mode="after")
    def _peers_can_reach_it_safely(self) -> Self:
        for kind, bound, advertised in (
            ("peer", self.peer_listen, self.peer_advertise),
            ("relay", self.relay_listen, self.relay_advertise),
        ):
            if (advertised or bound).is_wildcard:
                raise ValueError(
                    f"peers cannot dial the wildcard {advertised or bound}: "
                    f"set {kind}_advertise to the address at which they reach {kind}_listen"
                )
            if not (bound.is_loopback or self.tls or self.insecure):
                raise ValueError(
                    f"{kind}_listen {bound} is not on loopback: add a [tls] table (see `nearload certs`), "
                    "or write insecure = true"
                )
        return self
