"""The inventory: the TOML file that lists a cluster's sites and their SSH hosts, for `nearload deploy`.

Each site's daemon config is built from three layers, of which the later ones win key by key: settings derived here
(name, listeners, seeds and TLS files), the inventory's `[config]` table, and the site's own `config` table.
docs/guides/deploy.md describes every key.
"""

import ipaddress
import re
from collections.abc import Container
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from nearload.certs import SITE_DAYS, site_files
from nearload.deploy.on_host.layout import HAPROXY_SOCKET, HEADER, TLS_FOLDER, USER
from nearload.lab.rig.toml_text import to_toml
from node.config import Config
from node.config.fields import HostPort, RelativePath, Section, SiteName
from node.config.files import merged, read_toml, validate
from node.config.trust import MAX_LISTED_SITES
from node.errors import UserError

# Sites join the cluster through the first few sites of the file. A site added after those changes no other site's
# config, and so restarts none.
SEEDS = 5
DEFAULT_PORTS = {"listen": 8080, "peer_listen": 7946, "relay_listen": 7947}
HAPROXY_SETTINGS = {"socket": str(HAPROXY_SOCKET), "user": "haproxy", "socket_group": USER}
# Config keys that an inventory may not set, each with the reason that the error message gives.
_SET_BY_DEPLOY = {"name": "it is the name of the site's table", "tls": "certificates are made for you"}


def _check_host(text: str) -> str:
    """Validates a host name or IP address, and returns it without the brackets of an IPv6 address."""
    host = text.strip().removeprefix("[").removesuffix("]")
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}", host):
        try:
            ipaddress.IPv6Address(host)
        except ValueError:
            raise ValueError(f"{text!r} is not a host name or IP address; a user and a port go in [ssh]") from None
    return host


def _check_settings(settings: dict[str, Any]) -> dict[str, Any]:
    for key in sorted(settings.keys() & _SET_BY_DEPLOY):
        raise ValueError(f"leave out {key}: {_SET_BY_DEPLOY[key]}")
    return settings


def _without_false(table: Any, keys: Container[str]) -> Any:
    """Returns the table without those of `keys` that are set to `false`."""
    if not isinstance(table, dict):
        return table  # validating the site's config reports this mistake later
    return {key: value for key, value in table.items() if not (value is False and key in keys)}


Host = Annotated[str, AfterValidator(_check_host)]
Settings = Annotated[dict[str, Any], AfterValidator(_check_settings)]


class Ssh(Section):
    """SSH options. Those left out come from ~/.ssh/config and the SSH agent."""

    user: str | None = None
    port: int | None = Field(default=None, ge=1, le=65535)
    key: RelativePath | None = None
    known_hosts: RelativePath | None = None
    accept_new_host_keys: bool = True
    timeout_s: int = Field(default=10, ge=1, le=600)


class InventorySite(Section):
    """One `[sites.NAME]` table. Its `python`, `ssh` and `config` override the inventory's."""

    host: Host
    advertise: Host | None = None
    """The address at which other sites reach this one, if that is not `host`."""
    python: str | None = None
    ssh: Ssh = Ssh()
    config: Settings = Field(default_factory=dict)


class Inventory(Section):
    """The whole inventory file. Methods that take a `name` return the effective value for that site."""

    certs: RelativePath = Field(default=Path("certs"), validate_default=True)
    certificate_days: int = Field(default=SITE_DAYS, ge=1, le=36_500)
    package: RelativePath | None = None
    """A nearload wheel. Without it, the hosts get the nearload that runs the command."""
    wheels: RelativePath | None = None
    """A folder with the wheels of all dependencies, for hosts that reach no package index."""
    solvers: bool = False
    """Whether hosts get SciPy and Clarabel, which the daemon never loads."""
    python: str = "python3"
    ready_timeout_s: float = Field(default=60, ge=5, le=3600)
    drain_timeout_s: float = Field(default=30, ge=0, le=3600)
    ssh: Ssh = Ssh()
    config: Settings = Field(default_factory=dict)
    sites: dict[SiteName, InventorySite] = Field(min_length=1, max_length=MAX_LISTED_SITES)

    @model_validator(mode="after")
    def _one_site_per_host(self) -> Self:
        seen: dict[tuple[str, int], str] = {}
        for name, site in self.sites.items():
            first = seen.setdefault((site.host.lower(), self.ssh_of(name).port or 22), name)
            if first != name:
                raise ValueError(f"the sites {first!r} and {name!r} have the same host, {site.host}")
        return self

    def ssh_of(self, name: str) -> Ssh:
        return self.ssh.model_copy(update=self.sites[name].ssh.model_dump(exclude_unset=True))

    def python_of(self, name: str) -> str:
        return self.sites[name].python or self.python

    def settings_of(self, name: str) -> dict[str, Any]:
        """Returns the site's daemon config: the derived settings, overridden by those in the inventory."""
        seeds = [other for other in list(self.sites)[:SEEDS] if other != name]
        derived = {
            "name": name,
            "join": [self._listeners(seed)["peer_advertise"] for seed in seeds],
            **self._listeners(name),
            "tls": site_files(TLS_FOLDER, name).model_dump(mode="json"),
        }
        if self.runs_haproxy(name):
            derived["dataplane"] = HAPROXY_SETTINGS
        return merged(derived, self._explicit_settings(name))

    def config_text(self, name: str, admin_token: str) -> str:
        """Returns the content of the site's /etc/nearload/nearload.toml."""
        return HEADER + to_toml({"admin_token": admin_token, **self.settings_of(name)})

    def runs_haproxy(self, name: str) -> bool:
        """Whether the deployment installs and runs HAProxy for this site.

        It does not if the config names HAProxy's runtime API, because that HAProxy is the operator's own.
        """
        plane = self._explicit_settings(name).get("dataplane")
        return isinstance(plane, dict) and plane.get("kind") == "haproxy" and not plane.keys() & {"socket", "instances"}

    def _explicit_settings(self, name: str) -> dict[str, Any]:
        """Merges `[config]` with the site's own `config`, in which `false` removes a backend or a service."""
        explicit: dict[str, Any] = _without_false(merged(self.config, self.sites[name].config), ["backend"])
        if isinstance(services := explicit.get("services"), dict):
            kept = _without_false(services, services)
            explicit["services"] = {service: _without_false(table, ["backend"]) for service, table in kept.items()}
        return explicit

    def _listeners(self, name: str) -> dict[str, Any]:
        """Returns the site's listen and advertise addresses. By default it listens on all interfaces."""
        site = self.sites[name]
        explicit = self._explicit_settings(name)
        public = site.advertise or site.host
        wildcard = "::" if ":" in public else "0.0.0.0"
        addresses = {key: explicit.get(key, str(HostPort(wildcard, port))) for key, port in DEFAULT_PORTS.items()}
        for kind in ("peer", "relay"):
            try:
                port = HostPort.parse(addresses[f"{kind}_listen"]).port
            except ValueError as error:
                raise UserError(f"site {name!r}: {kind}_listen: {error}") from None
            addresses[f"{kind}_advertise"] = explicit.get(f"{kind}_advertise", str(HostPort(public, port)))
        return addresses


def load_inventory(path: Path) -> Inventory:
    """Reads the inventory and validates every site's config, so that a mistake shows before any host is touched."""
    inventory = validate(Inventory, read_toml(path), path)
    for name in inventory.sites:
        try:
            settings = inventory.settings_of(name)
        except UserError as error:
            raise UserError(f"{path}: {error}") from None
        try:
            validate(Config, settings, path)
        except UserError as error:
            raise UserError(f"{error} (in the config of site {name!r})") from None
    return inventory
