"""The daemon's own log. A thread writes it, so that a standard error which nobody reads stalls no request."""

import logging
import os
import queue
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily

from node.process.clock import now_ms

FORMAT = "%(asctime)s %(levelname)s %(message)s"
MAX_PENDING_BYTES = 256 << 10
MAX_LINE_BYTES = 16 << 10
CLOSE_TIMEOUT_S = 1.0
STANDARD_ERROR = 2


def _log_stray(stray: "sys.UnraisableHookArgs | threading.ExceptHookArgs") -> None:
    logging.getLogger().error("internal error", exc_info=stray.exc_value)


class LogWriter(logging.Handler):
    def __init__(self, descriptor: int = STANDARD_ERROR) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter(FORMAT))
        self._descriptor = descriptor
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        # `emit`, which runs under the handler's lock, alone changes the first two; the thread alone the others.
        self._accepted_bytes = self._refused = 0
        self._done_bytes = self._failed = self._confessed = 0
        self._thread = threading.Thread(target=self._write_all, name="log", daemon=True)

    @property
    def dropped(self) -> int:
        return self._refused + self._failed

    def warnings(self) -> list[str]:
        """Until the log itself has said so."""
        return ["standard error takes no more, so log lines are dropped"] if self.dropped > self._confessed else []

    def metric(self) -> Metric:
        return CounterMetricFamily(
            "nearload_log_lines_dropped", "Lines that standard error did not take.", self.dropped
        )

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Takes all that the process would write to standard error: Python's warnings and stray exceptions too."""
        root, hooks = logging.getLogger(), (sys.unraisablehook, threading.excepthook)
        root.addHandler(self)
        logging.captureWarnings(True)
        sys.unraisablehook = threading.excepthook = _log_stray
        self._thread.start()
        try:
            yield
        finally:
            sys.unraisablehook, threading.excepthook = hooks
            logging.captureWarnings(False)
            root.removeHandler(self)
            self._lines.put(None)
            self._thread.join(CLOSE_TIMEOUT_S)

    def emit(self, record: logging.LogRecord) -> None:
        if self._accepted_bytes - self._done_bytes > MAX_PENDING_BYTES:
            self._refused += 1
        else:
            line = self._line_of(record)
            self._accepted_bytes += len(line)
            self._lines.put(line)

    def _line_of(self, record: logging.LogRecord) -> bytes:
        try:
            text = self.format(record)
        except Exception as error:  # whoever logs must not fail for it
            text = f"cannot format the log line {record.msg!r}: {error!r}"
        return text.encode(errors="backslashreplace")[:MAX_LINE_BYTES] + b"\n"

    def _write_all(self) -> None:
        while (line := self._lines.get()) is not None:
            self._failed += not self._write(line)
            self._done_bytes += len(line)
            if self._lines.empty() and (missing := self.dropped - self._confessed):
                notice = {"levelname": "WARNING", "msg": f"{missing} log lines were dropped"}
                if self._write(self._line_of(logging.makeLogRecord(notice))):
                    self._confessed += missing

    def _write(self, line: bytes) -> bool:
        while line:
            try:
                line = line[os.write(self._descriptor, line) :]
            except BlockingIOError:  # another process that shares the pipe may have made it non-blocking
                select.select((), (self._descriptor,), ())
            except OSError:
                return False
        return True


log = logging.getLogger("nearload")

REPEAT_MS = 60_000
SHOWN_MS = 15_000
MAX_COMPLAINTS = 32
MAX_CHARACTERS = 400


class RecentWarnings:
    def __init__(self) -> None:
        self._logged_ms: dict[str, float] = {}
        self._seen_ms: dict[str, float] = {}

    def add(self, text: str) -> None:
        text = "".join(char if char.isprintable() else " " for char in text[:MAX_CHARACTERS])
        self.log(text)
        if text in self._logged_ms:
            self._seen_ms = {old: self._seen_ms[old] for old in self.current()} | {text: now_ms()}

    def log(self, text: str) -> None:
        now = now_ms()
        self._logged_ms = {old: at_ms for old, at_ms in self._logged_ms.items() if now - at_ms < REPEAT_MS}
        if text not in self._logged_ms and len(self._logged_ms) < MAX_COMPLAINTS:
            self._logged_ms[text] = now
            log.warning("%s", text)

    def withdraw(self, phrase: str) -> None:
        """Stop showing the warnings that contain `phrase`, because their cause is known to be gone."""
        self._seen_ms = {text: at_ms for text, at_ms in self._seen_ms.items() if phrase not in text}

    def current(self) -> list[str]:
        return [text for text, at_ms in self._seen_ms.items() if now_ms() - at_ms < SHOWN_MS]
