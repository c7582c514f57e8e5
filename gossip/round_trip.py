"""The round trip to one peer."""

from collections import deque

WINDOW = 8
MIN_SAMPLES = 2  # the first one includes setting up the connection


class RoundTrip:
    """The least of the latest samples: a busy event loop or a new connection only ever adds time."""

    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=WINDOW)

    def __len__(self) -> int:
        return len(self._samples)

    def add(self, sample_ms: float) -> None:
        self._samples.append(sample_ms)

    @property
    def ms(self) -> float | None:
        return min(self._samples) if len(self._samples) >= MIN_SAMPLES else None
