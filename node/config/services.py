"""The `[services.NAME]` tables: which requests belong to each service, and which settings it overrides.

A service is one application, with its own backends and its own plan. Both data planes match requests to services by
`match_rules`. A request that matches no rule goes to the default service.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import unquote

from pydantic import AfterValidator, Field, model_validator

from node.config.fields import Penalty, Section
from node.config.http import MAX_ROUTES, NO_BACKEND, Affinity, BackendConfig, Limits, Route, Timeouts, UrlPath
from node.config.trust import Trust

DEFAULT = "default"
"""The service of the top-level `[backend]`."""
MAX_SERVICES = 64
MAX_HOSTS = 64  # for one service
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}")
_HOST = re.compile(r"(\*\.)?[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63}){0,30}|\[[0-9a-f:.]{2,45}\]")
# Keys that a service cannot override. They apply to a connection, or before a request's service is known.
_SITE_WIDE = {
    "limits": ("connections", "streams", "resets_per_s", "target_bytes", "header_bytes"),
    "timeouts": ("header_s", "keepalive_s", "drain_s"),
}


def _check_name(name: str) -> str:
    if name.lower() == DEFAULT:
        raise ValueError(f"{DEFAULT!r} is the name of the top-level [backend]: choose another")
    if not _NAME.fullmatch(name):
        raise ValueError(f"{name!r} is not a service's name: use up to 32 letters, digits, dashes and underscores")
    return name


def _check_host(text: str) -> str:
    try:
        host = text.strip().removesuffix(".").encode("idna").decode().lower()
    except UnicodeError:
        host = ""
    if not _HOST.fullmatch(host):
        raise ValueError(f'{text!r} is not a host such as "chat.example" or "*.chat.example", without scheme or port')
    return host


def _check_prefix(prefix: str) -> str:
    # Paths are normalised before they are matched, and a prefix is not a pattern.
    if re.search(r"//|/\.\.?/|[?#*]", unquote(prefix)):
        raise ValueError(f'{prefix!r} would match no request: write the plain start of a path, such as "/v1/"')
    return prefix


ServiceName = Annotated[str, AfterValidator(_check_name)]


class ServiceSettings(Section):
    """One `[services.NAME]` table. Optional keys default to the site's, and so do keys within `limits` and the like."""

    hosts: tuple[Annotated[str, AfterValidator(_check_host)], ...] = Field(default=(), max_length=MAX_HOSTS)
    prefix: Annotated[UrlPath, AfterValidator(_check_prefix)] | None = None
    backend: BackendConfig = NO_BACKEND
    """Never inherited. When it is left out, this site relays all the service's requests to peers."""
    routing: Literal["fractions", "adaptive"] | None = None
    relief: bool | None = None
    penalty_ms: Penalty | None = None
    replicas: int | None = Field(default=None, ge=1, le=16)
    routes: tuple[Route, ...] | None = Field(default=None, max_length=MAX_ROUTES)
    affinity: Affinity | Literal[False] | None = None
    """False turns the site's affinity off for this service."""
    limits: Limits | None = None
    timeouts: Timeouts | None = None
    trust: Trust | None = None

    @model_validator(mode="after")
    def _matches_something(self) -> Self:
        if not self.hosts and self.prefix is None:
            raise ValueError("say which requests are this service's, with hosts, prefix or both")
        return self

    @model_validator(mode="after")
    def _overrides_no_site_wide_key(self) -> Self:
        for table, keys in _SITE_WIDE.items():
            if (section := getattr(self, table)) and (written := sorted(section.model_fields_set.intersection(keys))):
                raise ValueError(f"{table}.{written[0]} applies to all services: move it to the top-level [{table}]")
        return self


class MatchRule(NamedTuple):
    """Requests for `host` whose decoded path starts with `prefix` are the service's."""

    host: str
    """In lower case. "" is any host, and "*.example" any name below `example`, however deep."""
    prefix: str
    service: str


def match_rules(services: Mapping[str, ServiceSettings]) -> list[MatchRule]:
    """Return the services' rules in the order in which to try them. Raises ValueError if two claim the same requests.

    Exact hosts come first, then wildcards from the longest, then rules for any host. Within each, longer prefixes come
    first.
    """
    owners: dict[tuple[str, str], str] = {}
    for name, service in services.items():
        prefix = unquote(service.prefix or "/", "latin-1")
        for host in service.hosts or ("",):
            if (other := owners.setdefault((host, prefix), name)) != name:
                where = f"{host or 'any host'} with the prefix {service.prefix or '/'}"
                raise ValueError(f"services {other} and {name} both claim {where}")
    rules = [MatchRule(host, prefix, name) for (host, prefix), name in owners.items()]
    return sorted(rules, key=lambda rule: (not rule.host, rule.host[:1] == "*", -len(rule.host), -len(rule.prefix)))
