"""The names and numbers that the printed configuration and the daemon share.

    users ──┬─ the own site ───> local ──> backend-1, backend-2 ...
            │                    ^   └─ all down, and the request may move ──> detour ─┐
            │                    ├──────────────────────── relay <── other sites       │
            │                    └─ home <── a relay failed ─┐                         │
            └─ another ────────> peers ──────────────────────┴──> other sites          │
                                   ^───────────────────────────────────────────────────┘

Own and relayed requests meet in `local`, so they share one limit and one queue. HAProxy can retry only within a
backend, so `home` and `detour` are Unix sockets by which a request that failed crosses to the other one. The service
`chat` has `local.chat` and `peers.chat`, and its keys in the maps, ACLs and tables are offset by its `base`.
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

VERSION = 2
"""Raise it when an earlier daemon could not steer what is printed."""
FORMAT_OF_0_1 = 1

USERS, RELAY, FALLBACK, DETOUR = "users", "relay", "home", "detour"
LOCAL, TUNNELS, PEERS = "local", "tunnels", "peers"
SITES = "sites"
"""Affinity's table of the site for each key. That of the backend for each key belongs to `local`."""
BACKEND_PREFIX = "backend-"
MAX_ADDRESSES = 16  # of a backend's name
NOWHERE = "255.255.255.255"
"""The address of a server that has none. One cannot be given any later, and 0.0.0.0 would be the client's target."""
# No peer's server can have such a name, since there a colon is followed by two hex digits.
INTERNAL_PREFIX = "own:site:"
FALLBACK_SERVER, LAST_RESORT_SERVER, DETOUR_SERVER = (
    INTERNAL_PREFIX + role for role in ("home", "last-resort", "detour")
)
FALLBACK_SUFFIX, DETOUR_SUFFIX, HANDOVER_SUFFIX = ".home", ".away", ".keys"
RING = "samples"

SITE_VARIABLE = "proc.nearload_site"
CONFIG_VARIABLE = "proc.nearload_config"
SHARE_SCALE = 65_536
"""A share is a range of the numbers below this."""
ON = "1"
"""The pattern of an ACL that is a switch."""
ANY_SENDER = "_"

LOCAL_ID, FIRST_PEER_ID, PEER_IDS_END = 1, 1 << 16, 1 << 31
"""A site's number is also that of its server in `peers`, and any lower one is a server of `local`."""
BASES, BASE_STEP = 1 << 30, 1 << 32

# Before 3.0 a map must be a file, and is known by the spelling of its path.
COST_CURVES, RANGES = "/dev/null", "/dev//null"
"""The first has a tariff under each site's number, and the rivals under 0. The second has shares and tickets."""
SITE_FORCED_PICKS, BACKEND_FORCED_PICKS = 1 << 30, 1 << 31
LOAD_STEPS = 16  # a cap counts sixteenths of a request, and a price nanoseconds
NEVER_NS = 1 << 50

COUNTS = "pinned"
"""A table that counts requests by `Count`, and those at each peer by its number."""


class Count(IntEnum):
    PINNED = 0
    WAITING = 1
    MOVABLE = 2
    HELD_RELAYS = 3
    HELD = PEER_IDS_END
    """Plus the number of the site at which affinity holds them."""


class Acl(IntEnum):
    """The ACLs whose patterns the daemon sets, by id. Variables would be simpler, but `set var` is experimental."""

    RELAYING = 1
    AWAY = 2
    """These two are the first release's."""
    ALLOWED = 3
    DENIED = 4
    TRUST_AS_PRINTED = 5
    SAMPLED_USERS = 6
    SAMPLED_RELAY = 7
    SAMPLED_FALLBACK = 8
    LOCAL_BUSY = 9
    """The numbers of requests at home at which another site may be better."""


class ServerSlot(NamedTuple):
    """A server of `local`. A backend's host name has one for each address that it may come to have."""

    server: str
    url: str
    is_spare: bool


def slots(backend: BackendConfig) -> Iterator[ServerSlot]:
    for index, url in enumerate(backend.urls):
        yield ServerSlot(backend_server(index), url, False)
        if is_named(BackendUrl.parse(url)):
            yield from (ServerSlot(f"{backend_server(index)}.{n}", url, True) for n in range(2, MAX_ADDRESSES + 1))


def is_named(url: BackendUrl) -> bool:
    return url.path is None and url.address.ip is None


def section(role: str, service: str) -> str:
    return role if service == DEFAULT else f"{role}.{service}"


def split_section(name: str) -> tuple[str, str]:
    role, _, service = name.partition(".")
    return role, service or DEFAULT


def base(service: str) -> int:
    """It follows from the name alone, so that it holds while HAProxy has other services than the daemon."""
    return 0 if service == DEFAULT else zlib.crc32(service.encode()) % BASES * BASE_STEP


def share_patterns(share: int, service: str = DEFAULT) -> set[str]:
    return {f"{base(service)}:{base(service) + share - 1}"} if share else set()


def backend_server(index: int) -> str:
    return f"{BACKEND_PREFIX}{index + 1}"


def peer_server(site: str) -> str:
    """It goes out as `Nearload-To`."""
    return encode_server_name(site).decode()


def peer_id(site: str) -> int:
    """It follows from the name alone, so that affinity's tables hold across a reload."""
    return FIRST_PEER_ID + int(digest(site), 16) % (PEER_IDS_END - FIRST_PEER_ID)


def site_of(server: str) -> str:
    return unquote(server.replace(":", "%"))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def identity(config: Config, version: int = VERSION) -> str:
    return f"{version}-" + digest(f"{config.cluster}\n{config.name}")


def any_sender(service: str) -> str:
    return ANY_SENDER if service == DEFAULT else f"{service}:{ANY_SENDER}"


def sender_key(site: str, service: str = DEFAULT) -> str:
    """Names are matched in hex, so that no name is ever syntax, and by prefix, so that one pattern can match all."""
    return f"{any_sender(service)}{site.encode().hex().upper()}{ANY_SENDER}"


def senders(trust: Trust) -> tuple[frozenset[str] | None, frozenset[str]]:
    """The sites that are allowed to relay here, or None for all, and those that are denied all the same."""
    return frozenset() if trust.max_foreign_load == 0 else trust.serve_allow, trust.serve_deny | trust.banned
