"""Whether travel gains what the curves promise.

It does not when all sites wait for one thing, such as a database. Then home looks busy and a peer idle, but a request
takes as long there as it would have here.
"""

RECENT_TRIPS = 1000.0
LEAST_PROMISE = 0.1
"""Of a request's time. A smaller gain is within the errors of the curves."""
GOOD_FAITH = 3.0
"""Before any evidence, as if so many requests had been promised all their time, and got the usual part."""
USUAL_PART = 0.8
"""Of the promised gain. Peers are picked for looking idle, which is often a misjudgement, so some is always lost."""
MOST_WEIGHT = 8.0


class RelayGain:
    """The part of the promised gain that relayed requests got, by weighted least squares."""

    def __init__(self) -> None:
        self.travel_weight = 1.0
        """How many times a round trip counts, beside gains that are not what they seem."""
        self._promised = self._got = 0.0

    def note(self, took_ms: float, there_ms: float, home_ms: float) -> None:
        """A request took `took_ms` at a peer, where `there_ms` was predicted, and `home_ms` for staying."""
        if (promised := 1 - there_ms / home_ms) > LEAST_PROMISE:
            self._promised += promised * promised - self._promised / RECENT_TRIPS
            self._got += promised * max(-MOST_WEIGHT, 1 - took_ms / home_ms) - self._got / RECENT_TRIPS
            part = (self._got / USUAL_PART + GOOD_FAITH) / (self._promised + GOOD_FAITH)
            self.travel_weight = 1 / max(1 / MOST_WEIGHT, min(1.0, max(0.0, part)) ** 2)
