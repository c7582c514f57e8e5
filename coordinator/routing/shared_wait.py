"""Detects that the sites wait for one shared thing, such as a database, so that relaying gains nothing.

Each site then takes its part in the shared wait for a queue of its own. The local site looks busy and a peer idle, but
a relayed request takes as long as it would have here. A CUSUM test on the relays compares those two hypotheses, by the
likelihood of each one's time if times are exponential.
"""

import math

DETECTION_NATS = 4.0
"""The evidence from which relays get a surcharge. At twice as much the surcharge is greatest."""
MAX_EXTRA_ROUND_TRIPS = 10.0
MAX_TIME_FACTOR = 4.0
"""A relay counts for at most this multiple of its predicted local time, so that no single slow request decides."""


class SharedWaitDetector:
    def __init__(self) -> None:
        self._nats = 0.0

    def add(self, took_ms: float, peer_ms: float, local_ms: float) -> None:
        """A request took `took_ms` at a peer. `peer_ms` was predicted for it there, and the longer `local_ms` here."""
        took_ms = min(took_ms, MAX_TIME_FACTOR * local_ms)
        nats = self._nats + math.log(peer_ms / local_ms) + took_ms * (1 / peer_ms - 1 / local_ms)
        self._nats = min(2 * DETECTION_NATS, max(0.0, nats))

    @property
    def extra_round_trips(self) -> float:
        """The surcharge on each relay. The few that still leave keep the test going."""
        return MAX_EXTRA_ROUND_TRIPS * max(0.0, self._nats / DETECTION_NATS - 1)
