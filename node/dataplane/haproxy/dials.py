"""How many requests may be at a peer at once, which is the only way to pace HAProxy's TLS handshakes.

HAProxy dials for every request that finds no idle connection. After a reload, or when a spill begins, that is every
request until the first handshakes end. Hundreds at once only delay each other, until all time out and the peer counts
as down. So a new one may begin only as an earlier one ends.
"""

import math

from node.dataplane.haproxy.stats import StatsRow

MAX_HANDSHAKES = 32  # handshakes under way with one peer
CALM_S = 2.0
HEADROOM = 2  # once it is calm, so that traffic can still grow under the limit that a killed daemon leaves
_BEGUN = ("connect",)
_ENDED = ("ssl_sess", "ssl_reused_sess", "ssl_failed_handshake")


class HandshakeLimiter:
    """Of one peer's server."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._begun = self._ended = 0
        self._under_way = 0.0
        self._read_at = self._crowded_at = -math.inf

    def limit(self, row: StatsRow, now: float) -> int:
        begun, ended = (sum(map(row.number, columns)) for columns in (_BEGUN, _ENDED))
        if begun < self._begun:  # HAProxy has been reloaded
            self._begun, self._ended, self._under_way = 0, 0, 0.0
        # A dial that fails before its handshake is not counted as ended, so those fade.
        earlier = self._under_way * math.exp((self._read_at - now) / self._timeout_s)
        busy, connections = row.number("scur"), row.number("scur") + row.number("srv_icur")
        self._under_way = min(busy, max(0.0, earlier + (begun - self._begun) - (ended - self._ended)))
        self._begun, self._ended, self._read_at = begun, ended, now
        if self._under_way >= MAX_HANDSHAKES / 4 or busy >= row.number("slim") > 0:
            self._crowded_at = now
        established = connections - round(self._under_way)
        if now - self._crowded_at > CALM_S:
            return MAX_HANDSHAKES + HEADROOM * established
        # Below the open connections, the limit would also keep requests from those that are ready.
        return max(connections, established + MAX_HANDSHAKES)
