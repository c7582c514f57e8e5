"""The names and numbers that HAProxy's printed configuration and the daemon must agree on.

The configuration has four frontends (`users`, `relay`, `home`, `detour`), and requests move through it like this:

    users ──┬─ this site ──────> local ──> backend-1, backend-2 ...
            │                    ^   └─ all down, and the request may move ──> detour ─┐
            │                    ├──────────────────────── relay <── other sites       │
            │                    └─ home <── a relay failed ─┐                         │
            └─ another site ───> peers ──────────────────────┴──> other sites          │
                                   ^───────────────────────────────────────────────────┘

Requests from users and from other sites meet in `local`, so they share one concurrency limit and one queue. `tunnels`
has the same servers without the limit, for WebSockets and other long waits. HAProxy can retry only within one backend
section, so `home` and `detour` listen on Unix sockets, through which a failed request crosses to the other section.

A named service such as `chat` has its own `local.chat`, `tunnels.chat` and `peers.chat`. All services share the maps,
ACLs and the counting table, in which each service's numeric keys start at its `base`.

The names of sections, maps, variables and servers, and the log format, make up format version 2. Running HAProxy
processes have them, so they cannot change, even where they use words that the code no longer does:

    home     the fallback to the local backends       tariff   a cost curve (see `maps.py`)
    here     requests in flight at this site          ticket   a forced pick of a site (see `maps.py`)
    present  requests in flight at a peer             trial    a forced pick of a backend
    place    the site in an affinity entry            login    connection-based authentication
    held     kept at a site by affinity               wall     the cap that paces TLS handshakes
    crowded  busy enough that a peer may be better
"""

import hashlib
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple
from urllib.parse import unquote

from node.config import Config
from node.config.http import BackendConfig, BackendUrl
from node.config.services import DEFAULT
from node.config.trust import Trust
from node.peer.relay_headers import encode_server_name

FORMAT = 2
"""The format version that is printed. Raise it when an earlier daemon could not steer the new configuration."""
WEIGHTS_FORMAT = 1
"""The format that nearload 0.1 printed. It has no maps, so it is steered by server weights alone."""

# Frontends.
USERS, RELAY, FALLBACK, DETOUR = "users", "relay", "home", "detour"
# The roles of a service's backend sections.
LOCAL, TUNNELS, PEERS = "local", "tunnels", "peers"
SITES = "sites"
"""The stick table of the site for each affinity key. The table of the backend for each key belongs to `local`."""
RING = "samples"
"""The ring buffer to which HAProxy logs sampled requests."""

BACKEND_PREFIX = "backend-"
MAX_ADDRESSES = 16
"""The servers that are printed for a backend with a host name, and so the most addresses of it that are used."""
NOWHERE = "255.255.255.255"
"""The address of an unused server. A server printed without one cannot get one, and 0.0.0.0 means transparent mode."""
INTERNAL_PREFIX = "own:site:"
"""Marks the servers that lead back into this HAProxy. No peer's can clash: there, two hex digits follow a colon."""
FALLBACK_SERVER = INTERNAL_PREFIX + "home"
LAST_RESORT_SERVER = INTERNAL_PREFIX + "last-resort"
DETOUR_SERVER = INTERNAL_PREFIX + "detour"
# Appended to the path of the runtime API's socket, to name HAProxy's internal sockets.
FALLBACK_SUFFIX, DETOUR_SUFFIX, HANDOVER_SUFFIX = ".home", ".away", ".keys"

SITE_VARIABLE = "proc.nearload_site"
"""Holds `identity`."""
CONFIG_VARIABLE = "proc.nearload_config"
"""Holds the fingerprint of the settings that the configuration was printed from: see `fingerprint.py`."""

SHARE_SCALE = 65_536
"""A share of the requests is written as a range of the integers below this, against which a draw is matched."""
ON = "1"
"""The only pattern of an ACL that is used as an on/off switch."""
SENDER_MARK = "_"
"""Encloses a site's name in the patterns of the trust ACLs."""

# A site's id is also the id of its server in `peers`. Ids below FIRST_PEER_ID belong to the servers of `local`.
LOCAL_ID = 1
FIRST_PEER_ID = 1 << 16
PEER_IDS_END = 1 << 31
# A service's `base` is one of BASES multiples of BASE_STEP, so every key fits in HAProxy's signed 64-bit integers.
BASES = 1 << 30
BASE_STEP = 1 << 32

# Before HAProxy 3.0 a map must be a file, and is identified by the spelling of its path. These are two empty maps.
COST_CURVES = "/dev/null"
"""The map with each site's cost curve under the site's id, and the list of rivals under 0."""
RANGES = "/dev//null"
"""The map whose keys are ranges of integers: the planned shares, and the forced picks."""
SITE_FORCED_PICKS = 1 << 30
BACKEND_FORCED_PICKS = 1 << 31
"""The two keys at which HAProxy looks for a forced pick in RANGES."""

COUNTS = "pinned"
"""The stick table that counts requests under the keys of `Count`, and the requests at each peer under its id."""


class Count(IntEnum):
    """Keys of the COUNTS table."""

    PINNED = 0
    """Users' requests on `local` routes."""
    WAITING = 1
    """Users' requests on `waits` routes, or with connection-based authentication. They are not load."""
    MOVABLE = 2
    """Users' requests that may run at any site."""
    HELD_RELAYS = 3
    """Relayed requests that affinity keeps at this site."""
    HELD = PEER_IDS_END
    """Plus a site's id: users' requests that affinity keeps at that site."""


class Acl(IntEnum):
    """Ids of the ACLs whose patterns the daemon sets. Variables would be simpler, but `set var` is experimental."""

    RELAYING = 1
    """Format 1 only: on while any request is to be relayed."""
    AWAY = 2
    """Format 1 only: the share of requests to relay."""
    ALLOWED = 3
    DENIED = 4
    """The sites that may, and may not, relay to this one."""
    TRUST_AS_PRINTED = 5
    """On until a daemon has filled ALLOWED and DENIED. The printed trust lists apply meanwhile."""
    SAMPLED_USERS = 6
    SAMPLED_RELAY = 7
    SAMPLED_FALLBACK = 8
    """The share of each frontend's requests that is logged."""
    LOCAL_BUSY = 9
    """The numbers of local requests in flight at which another site may be the better choice."""


class ServerSlot(NamedTuple):
    """A server of `local`. A backend with a host name has spare ones, for further addresses of that name."""

    server: str
    url: str
    is_spare: bool


def slots(backend: BackendConfig) -> Iterator[ServerSlot]:
    """The servers for a service's backends: `backend-1`, its spares `backend-1.2` and so on, then `backend-2`."""
    for index, url in enumerate(backend.urls):
        yield ServerSlot(backend_server(index), url, False)
        if is_named(BackendUrl.parse(url)):
            yield from (ServerSlot(f"{backend_server(index)}.{n}", url, True) for n in range(2, MAX_ADDRESSES + 1))


def is_named(url: BackendUrl) -> bool:
    """Whether the URL has a host name, rather than an IP address or a Unix socket."""
    return url.path is None and url.address.ip is None


def section(role: str, service: str) -> str:
    """The name of one of a service's backend sections, such as `local` or `local.chat`."""
    return role if service == DEFAULT else f"{role}.{service}"


def split_section(name: str) -> tuple[str, str]:
    """The role and the service in a section's name."""
    role, _, service = name.partition(".")
    return role, service or DEFAULT


def base(service: str) -> int:
    """The offset of a service's numeric keys.

    It depends on the name alone, so the daemon and HAProxy agree on it even while their sets of services differ.
    """
    return 0 if service == DEFAULT else zlib.crc32(service.encode()) % BASES * BASE_STEP


def share_patterns(share: int, service: str = DEFAULT) -> set[str]:
    """The ACL patterns that match `share` of every SHARE_SCALE draws."""
    return {f"{base(service)}:{base(service) + share - 1}"} if share else set()


def backend_server(index: int) -> str:
    return f"{BACKEND_PREFIX}{index + 1}"


def peer_server(site: str) -> str:
    """The name of a peer's server, which HAProxy also sends as the `Nearload-To` header."""
    return encode_server_name(site).decode()


def site_of(server: str) -> str:
    """The inverse of `peer_server`."""
    return unquote(server.replace(":", "%"))


def peer_id(site: str) -> int:
    """A peer's id. It depends on the name alone, so the ids in the affinity tables stay valid across a reload."""
    return FIRST_PEER_ID + int(digest(site), 16) % (PEER_IDS_END - FIRST_PEER_ID)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def identity(config: Config, format_version: int = FORMAT) -> str:
    """Tells the daemon which site a running HAProxy belongs to, and which format its configuration has."""
    return f"{format_version}-" + digest(f"{config.cluster}\n{config.name}")


def any_sender(service: str) -> str:
    """The prefix of every `sender_key` of a service. As a pattern of the ALLOWED ACL, it allows all sites."""
    return SENDER_MARK if service == DEFAULT else f"{service}:{SENDER_MARK}"


def sender_key(site: str, service: str = DEFAULT) -> str:
    """A site's pattern in the trust ACLs. The name is in hex, so that HAProxy never reads any of it as syntax."""
    return f"{any_sender(service)}{site.encode().hex().upper()}{SENDER_MARK}"


def senders(trust: Trust) -> tuple[frozenset[str] | None, frozenset[str]]:
    """The sites that may relay to this one (None for all), and the sites that are denied even so."""
    allowed = frozenset[str]() if trust.max_foreign_load == 0 else trust.serve_allow
    return allowed, trust.serve_deny | trust.banned
