"""The daemon's one clock. It never steps, and is finer than uvloop's, which counts whole milliseconds."""

import time


def now_ms() -> float:
    return time.perf_counter() * 1000
