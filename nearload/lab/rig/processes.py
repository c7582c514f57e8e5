"""Child processes that cannot outlive their parent, and polling for a condition."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

# -P keeps a user's files in the working folder from shadowing modules, unless that is where this package came from.
PYTHON = (sys.executable,) if Path(__file__).resolve().parents[3] == Path.cwd() else (sys.executable, "-P")
NEARLOAD = (*PYTHON, "-m", "nearload")
# A wait ends as soon as it succeeds, so these limits are long enough for a heavily loaded machine.
WAIT_TIMEOUT_S = 60.0
STOP_TIMEOUT_S = 40.0
POLL_INTERVAL_S = 0.05
LOG_TAIL_LINES = 20
# A watchdog shell leads each child's process group, and kills the group when its stdin ends: when we close the pipe,
# or when the kernel does because we were killed. It ignores the SIGHUP sent to an orphaned group with a stopped member.
_WATCHDOG = ("/bin/sh", "-c", "trap '' HUP INT TERM; read line; kill -KILL 0")
Result = TypeVar("Result")


class ProcessFailed(RuntimeError):
    """A child ended or hung before it was ready. The message holds the end of its log."""


def wait_until(
    condition: Callable[[], Result | None],
    timeout: float = WAIT_TIMEOUT_S,
    what: str = "",
    interval: float = POLL_INTERVAL_S,
) -> Result:
    """Poll `condition` until it returns a true value, and return that value.

    An OSError from it, such as a refused connection, counts as false. `what` describes the wait in the TimeoutError.
    """
    deadline = time.monotonic() + timeout
    while True:
        last: object
        try:
            if result := condition():
                return result
            last = result
        except OSError as error:
            last = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what or 'a condition'}; it last returned {last!r}")
        time.sleep(interval)


class Process:
    """A running program, with its output appended to `log_path`. Closing it kills the program and its descendants.

    With `piped`, `popen.stdin` and `popen.stdout` are text pipes, and only stderr goes to the log.
    """

    def __init__(
        self, command: Sequence[str | Path], log_path: Path, env: Mapping[str, str] | None = None, piped: bool = False
    ) -> None:
        self.log_path = log_path
        # The user's own settings must not override the configs that the lab writes.
        inherited = {key: value for key, value in os.environ.items() if not key.upper().startswith("NEARLOAD_")}
        self._watchdog = subprocess.Popen(_WATCHDOG, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0)
        try:
            with log_path.open("ab") as log:
                self.popen = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                    stdout=subprocess.PIPE if piped else log,
                    stderr=log,
                    text=True,
                    # NumPy would otherwise start a thread for each core in every daemon.
                    env={"OPENBLAS_NUM_THREADS": "1", **inherited, **(env or {})},
                    process_group=self._watchdog.pid,
                )
        except BaseException:
            self._watchdog.communicate()
            raise

    @property
    def pid(self) -> int:
        return self.popen.pid

    @property
    def running(self) -> bool:
        return self.popen.poll() is None

    def log(self) -> str:
        return self.log_path.read_text(encoding="utf-8", errors="replace")

    def failure(self, what: str) -> ProcessFailed:
        """Build an exception whose message is `what`, followed by the end of the log."""
        tail = "\n".join(self.log().splitlines()[-LOG_TAIL_LINES:])
        return ProcessFailed(f"{what}; {self.log_path.name} ends:\n{tail}")

    def wait_for(self, ready: Callable[[], object], timeout: float = WAIT_TIMEOUT_S) -> None:
        """Wait until `ready()` is true, and fail at once if the process ends first."""

        def check() -> object:
            if not self.running:
                raise self.failure(f"a process ended with status {self.popen.returncode}")
            return ready()

        try:
            wait_until(check, timeout)
        except TimeoutError:
            raise self.failure(f"a process was not ready in {timeout:g} s") from None

    def signal(self, number: int) -> None:
        self.popen.send_signal(number)

    def stop(self, timeout: float = STOP_TIMEOUT_S) -> int:
        """Send SIGTERM, and return the exit status. A program that still runs after `timeout` seconds is killed."""
        self.signal(signal.SIGTERM)
        self.signal(signal.SIGCONT)  # in case a test has frozen it with SIGSTOP
        try:
            return self.popen.wait(timeout)
        except subprocess.TimeoutExpired:
            return -signal.SIGKILL
        finally:
            self.kill()

    def kill(self) -> None:
        """Kill the program and its descendants. It is safe to call this more than once."""
        self.popen.kill()
        if self._watchdog.returncode is None:
            self._watchdog.communicate()
        self.popen.wait()
        for pipe in (self.popen.stdin, self.popen.stdout):
            if pipe:
                pipe.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
