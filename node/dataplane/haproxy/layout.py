"""The names that the generated configuration and the daemon share.

    users ──┬─ the own share ──> local ──> backend-1, backend-2 ...
            │                    ^   └─ all down, and the request may move ──> detour ─┐
            │                    ├──────────────────────── relay <── other sites       │
            │                    └─ home <── a relay failed ─┐                         │
            └─ the rest ───────> peers ──────────────────────┴──> other sites          │
                                   ^───────────────────────────────────────────────────┘

Own and relayed requests meet in `local`, so they share one limit and one queue. HAProxy can retry only within a
backend, so `home` and `detour` are Unix sockets by which a request that failed crosses to the other one.
"""

import hashlib
from enum import IntEnum
from urllib.parse import unquote

from node.config import Config
from node.config.trust import Trust
from node.peer.relay_fields import encode_server_name

# Raise it when a daemon could no longer steer the configurations that were printed before.
VERSION = 1

USERS, RELAY, HOME, DETOUR = "users", "relay", "home", "detour"
LOCAL, TUNNELS, PEERS = "local", "tunnels", "peers"
BACKEND_PREFIX = "backend-"
# No peer's server can have such a name, since there a colon is followed by two hex digits.
OWN_PREFIX = "own:site:"
HOME_SERVER, LAST_RESORT_SERVER, DETOUR_SERVER = (OWN_PREFIX + role for role in ("home", "last-resort", "detour"))
HOME_SUFFIX, DETOUR_SUFFIX = ".home", ".away"
PINNED_TABLE = "pinned"
PINNED_KEY, WAITING_KEY = 0, 1  # under which that table counts the requests on `local` and on `waits` routes
RING = "samples"

SITE_VARIABLE = "proc.nearload_site"
CONFIG_VARIABLE = "proc.nearload_config"
WHOLE = 65_536
"""A share is the range of the numbers below this that an ACL holds."""
ON = "1"
"""The pattern of an ACL that is a switch."""
ANY_SENDER = "_"


class Acl(IntEnum):
    """The ACLs whose patterns the daemon sets, by id. Variables would be simpler, but `set var` is experimental."""

    RELAYING = 1
    AWAY = 2
    ALLOWED = 3
    DENIED = 4
    TRUST_AS_PRINTED = 5
    SAMPLED_USERS = 6
    SAMPLED_RELAY = 7
    SAMPLED_HOME = 8


def share_patterns(share: int) -> set[str]:
    return {f"0:{share - 1}"} if share else set()


def backend_server(index: int) -> str:
    return f"{BACKEND_PREFIX}{index + 1}"


def peer_server(site: str) -> str:
    """It goes out as `Nearload-To`."""
    return encode_server_name(site).decode()


def site_of(server: str) -> str:
    return unquote(server.replace(":", "%"))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def identity(config: Config) -> str:
    return f"{VERSION}-" + digest(f"{config.cluster}\n{config.name}")


def sender_key(site: str) -> str:
    """Names are matched in hex, so that no name is ever syntax, and by prefix, so that one pattern can match all."""
    return f"{ANY_SENDER}{site.encode().hex().upper()}{ANY_SENDER}"


def senders(trust: Trust) -> tuple[frozenset[str] | None, frozenset[str]]:
    """The sites that are allowed to relay here, or None for all, and those that are denied all the same."""
    return frozenset() if trust.max_foreign_load == 0 else trust.serve_allow, trust.serve_deny | trust.banned
