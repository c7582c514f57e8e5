"""The clock that the daemon passes to its control plane, which never reads the time itself."""

import time


def now_ms() -> float:
    """Milliseconds on a monotonic clock. It is finer than uvloop's, which counts only whole milliseconds."""
    return time.perf_counter() * 1000
