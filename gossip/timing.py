"""The intervals and timeouts of the membership protocol.

Most grow with the number of sites, so that the traffic of one site stays about constant as the cluster grows. A
*record* is the entry that a site gossips about itself.
"""

import math

PAUSE_MS = 1000  # a longer gap between two calls into gossip means that this process was suspended
FRESH_MS = 60_000  # an older record can neither introduce a site nor revive a dead one
PURGE_MS = 300_000  # dead members are forgotten after this long, by when no record of theirs is fresh
RIVAL_SILENCE_MS = 2000  # another process that has our name counts as gone once it has been silent for this long
LATE_PONG_MS = 8000  # a pong is accepted for this long after its ping


def gossip_interval_ms(sites: int) -> float:
    """Return the time between digests: 125 ms up to 32 sites, and then growing with the logarithm of the size."""
    return 125 * max(1.0, math.log2(sites) / 5)


def heartbeat_ms(sites: int) -> float:
    """Return the longest time between rewrites of a site's record. A large cluster writes 30 a second in all."""
    return max(1000.0, sites * 1000 / 30)


def rejoin_interval_ms(sites: int) -> float:
    """Return the time between calls to seeds and lost members, such that none gets over 20 calls a second."""
    return 500.0 if sites == 1 else max(1000.0, sites * 50.0)


def idle_probe_interval_ms(peers: int) -> float:
    """Return the time between probes of a peer that gets no requests: about two such probes a second in all."""
    return max(1000.0, peers * 500.0)


def probe_timeout_ms(round_trip_ms: float | None) -> float:
    """Return how long to wait for a pong. It allows for a new TLS connection, which takes three round trips."""
    return 1500.0 if round_trip_ms is None else 400 + 3 * round_trip_ms


def suspicion_ms(sites: int, confirmed: bool) -> float:
    """Return the time from suspicion to death. It is four times as long unless our own probes confirm the suspicion."""
    return 2000 * max(1.0, math.log10(sites) * 2) * (1 if confirmed else 4)
