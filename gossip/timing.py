"""Every interval of the membership protocol, most as a function of the number of sites."""

import math

PAUSE_MS = 1000  # a longer silence of our own clock's caller means that we were stopped
FRESH_MS = 60_000  # an older record introduces or revives nobody
PURGE_MS = 300_000  # the dead are remembered for longer than any record of theirs stays fresh
RIVAL_SILENCE_MS = 2000  # an older site with our name is gone once it has not answered for this long
LATE_PONG_MS = 8000


def gossip_interval_ms(sites: int) -> float:
    return 125 * max(1.0, math.log2(sites) / 5)


def heartbeat_ms(sites: int) -> float:
    """A site rewrites its record at least this often, so that the cluster as a whole writes about 30 a second."""
    return max(1000.0, sites * 1000 / 30)


def recall_interval_ms(sites: int) -> float:
    """Between calls on seeds and lost members: however large the cluster, each gets a few calls a second."""
    return 500.0 if sites == 1 else max(1000.0, sites * 50.0)


def idle_probe_interval_ms(peers: int) -> float:
    """Between probes of a peer that gets no requests: two such probes a second in all."""
    return max(1000.0, peers * 500.0)


def probe_timeout_ms(round_trip_ms: float | None) -> float:
    """Allows for a new TLS connection, which takes three round trips."""
    return 1500.0 if round_trip_ms is None else 400 + 3 * round_trip_ms


def suspicion_ms(sites: int, confirmed: bool) -> float:
    """From suspicion to death: long on hearsay, short once our own probes agree."""
    return 2000 * max(1.0, math.log10(sites) * 2) * (1 if confirmed else 4)
