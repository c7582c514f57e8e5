"""A site's whole config."""

from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from node.config.dataplane import DataPlaneSettings
from node.config.fields import Address, HostPort, RelativePath, Section, SiteName
from node.config.http import HttpSettings

MAX_LISTED_SITES = 1000


class Tls(Section):
    """Mutual TLS between sites. `ca` may hold several certificates while one CA replaces another."""

    ca: RelativePath
    cert: RelativePath
    key: RelativePath


class Trust(Section):
    """An allow list that is left out allows every member. A deny list wins over an allow list."""

    send_allow: frozenset[SiteName] | None = Field(default=None, max_length=MAX_LISTED_SITES)
    send_deny: frozenset[SiteName] = Field(default=frozenset(), max_length=MAX_LISTED_SITES)
    serve_allow: frozenset[SiteName] | None = Field(default=None, max_length=MAX_LISTED_SITES)
    serve_deny: frozenset[SiteName] = Field(default=frozenset(), max_length=MAX_LISTED_SITES)
    banned: frozenset[SiteName] = Field(default=frozenset(), max_length=MAX_LISTED_SITES)
    max_foreign_load: float | None = Field(default=None, ge=0, le=1)
    """The share of this site's capacity that other sites' requests may take."""

    def sends_to(self, site: str) -> bool:
        return self._admits(site, self.send_allow, self.send_deny)

    def serves(self, site: str) -> bool:
        return self._admits(site, self.serve_allow, self.serve_deny)

    def _admits(self, site: str, allow: frozenset[str] | None, deny: frozenset[str]) -> bool:
        return site not in self.banned and site not in deny and (allow is None or site in allow)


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
