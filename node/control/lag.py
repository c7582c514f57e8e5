"""Event-loop lag: how late the daemon's timers fire. A daemon that is starved of processor time sees everything late.

Its own delay would then be taken for slow backends, long links and dead peers. So while it lags, the control plane
learns no service time and no travel from what it has timed, and waits longer for its peers.
"""

from collections import deque
from statistics import fmean, median

RECENT_TIMERS = 11
"""About a second's timers on an idle loop."""
NOTABLE_MS = 50.0
"""Less lag than this is normal for a busy loop."""
MAX_COUNTED_MS = 1000.0
"""A timer counts as at most this late, so that a suspension of the process does not stretch timeouts without bound."""


class LoopLag:
    def __init__(self) -> None:
        self._late_ms = deque([0.0] * RECENT_TIMERS, maxlen=RECENT_TIMERS)

    def add(self, late_ms: float) -> None:
        self._late_ms.append(min(MAX_COUNTED_MS, max(0.0, late_ms)))

    @property
    def mean_ms(self) -> float:
        return fmean(self._late_ms)

    @property
    def notable_ms(self) -> float:
        """The mean lag if it is notable, and otherwise 0."""
        return mean_ms if (mean_ms := self.mean_ms) > NOTABLE_MS else 0.0

    @property
    def is_lasting(self) -> bool:
        """Whether most timers are notably late, and not just one after a stall."""
        return median(self._late_ms) > NOTABLE_MS
