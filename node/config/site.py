"""A site's whole config."""

from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from node.config.dataplane import DataPlaneSettings
from node.config.fields import Address, HostPort, RelativePath, Section, SiteName
from node.config.http import HttpSettings
from node.config.services import DEFAULT, MAX_SERVICES, ServiceName, ServiceSettings, match_rules
from node.config.trust import MAX_LISTED_SITES, Trust


class Tls(Section):
    """Mutual TLS between sites. `ca` may hold several certificates while one CA replaces another."""

    ca: RelativePath
    cert: RelativePath
    key: RelativePath


class PeerOverride(Section):
    peer_address: Address | None = None
    relay_address: Address | None = None


class Config(HttpSettings):
    name: SiteName
    cluster: SiteName = "nearload"
    listen: Address = HostPort("127.0.0.1", 8080)
    peer_listen: Address = HostPort("127.0.0.1", 7946)
    relay_listen: Address = HostPort("127.0.0.1", 7947)
    admin_listen: Address = HostPort("127.0.0.1", 9090)
    peer_advertise: Address | None = None
    relay_advertise: Address | None = None
    join: tuple[Address, ...] = Field(default=(), max_length=MAX_LISTED_SITES)
    routing: Literal["fractions", "adaptive"] = "fractions"
    relief: bool = True
    """With `fractions`, a request passes over a planned site whose queue has made it much dearer than the best."""
    strategy: Literal["cooperative", "selfish"] = "cooperative"
    model: Literal["queue", "linear"] = "queue"
    linear_window_ms: float = Field(default=1000, gt=0, le=60_000)
    replicas: int = Field(default=1, ge=1, le=16)
    insecure: bool = False
    admin_token: SecretStr | None = Field(default=None, min_length=16)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    tls: Tls | None = None
    trust: Trust = Trust()
    peers: dict[SiteName, PeerOverride] = Field(default_factory=dict, max_length=MAX_LISTED_SITES)
    dataplane: DataPlaneSettings = DataPlaneSettings()
    services: dict[ServiceName, ServiceSettings] = Field(default_factory=dict, max_length=MAX_SERVICES)

    def by_service(self) -> dict[str, "Config"]:
        """The config as each service sees it. `DEFAULT` is always first, even if it has no backend."""
        return {DEFAULT: self, **{name: self._seen_by(service) for name, service in self.services.items()}}

    def _seen_by(self, service: ServiceSettings) -> "Config":
        changes: dict[str, object] = {"backend": service.backend, "services": {}}
        for key in ("routing", "relief", "replicas", "routes"):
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
        match_rules(self.services)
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
