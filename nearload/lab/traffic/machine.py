"""The sample backend's workers, on the real clock and the real processor."""

import asyncio
import hashlib
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from nearload.lab.traffic.timers import Timers
from nearload.lab.traffic.workers import WorkerPool, WorkItem

MAX_CPU_THREADS = 256
SAME_MOMENT_S = 1e-6
_BURN_BLOCK = bytes(64 << 10)  # hashlib lets go of the interpreter lock for a block this large


class Machine:
    """Backends that share one wait for each other's work, as for one database."""

    def __init__(self, kind: str, workers: int) -> None:
        self.workers = WorkerPool(kind, workers, time.monotonic())
        self._timers = Timers()
        self._threads = ThreadPoolExecutor(MAX_CPU_THREADS)
        self._wakes: set[float] = set()
        self._closed = False

    def configure(self, kind: str, workers: int) -> None:
        self.workers.configure(kind, workers, time.monotonic())
        self._set_alarm()

    def submit(self, job: WorkItem) -> None:
        self.workers.submit(job, time.monotonic())
        self._set_alarm()

    def compute(self, job: WorkItem, seconds: float) -> None:
        """Burns processor time for this step of a running job and all that follow, and then frees its worker."""

        def ended(_: object) -> None:
            if self._closed:
                return
            if (step_s := job.step()) is None:
                self.workers.release(time.monotonic())
                self._set_alarm()
            else:
                self.compute(job, step_s)

        asyncio.get_running_loop().run_in_executor(self._threads, self._burn, seconds).add_done_callback(ended)

    def after(self, seconds: float, callback: Callable[[], object]) -> None:
        self._timers.call_at(time.monotonic() + seconds, callback)

    def close(self) -> None:
        self._closed = True
        self._timers.close()
        self._threads.shutdown(cancel_futures=True)

    def _burn(self, seconds: float) -> None:
        end = time.thread_time() + seconds
        while time.thread_time() < end and not self._closed:
            hashlib.sha256(_BURN_BLOCK)

    def _set_alarm(self) -> None:
        # Timers cannot be cancelled. One that has become too early does no harm, and sets the next.
        if (due := self.workers.due) < min(self._wakes, default=math.inf) - SAME_MOMENT_S:
            self._wakes.add(due)
            self._timers.call_at(due, lambda: self._wake(due))

    def _wake(self, due: float) -> None:
        self._wakes.discard(due)
        self.workers.advance(time.monotonic())
        self._set_alarm()
