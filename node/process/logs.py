"""The daemon's own log (not the access log), and the recent warnings that `/status` shows.

`LogWriter` writes from a thread, so that a standard error which nobody reads stalls no request. `RecentWarnings`
rate-limits the warnings that a peer can trigger again and again.
"""

import logging
import os
import queue
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from node.process.clock import now_ms

log = logging.getLogger("nearload")

FORMAT = "%(asctime)s %(levelname)s %(message)s"
STANDARD_ERROR = 2
MAX_PENDING_BYTES = 256 << 10  # of lines that wait for the writing thread; further lines are dropped
MAX_LINE_BYTES = 16 << 10  # longer lines are cut
CLOSE_TIMEOUT_S = 1.0  # at exit, the longest wait for pending lines to be written

WARNING_REPEAT_MS = 60_000  # the same warning is logged at most once in this time
MAX_WARNINGS = 32  # different warnings that are logged in that time; further ones are dropped
WARNING_SHOWN_MS = 15_000  # a warning stays in `/status` for this long after it last occurred
MAX_WARNING_CHARACTERS = 400


def _log_uncaught(uncaught: "sys.UnraisableHookArgs | threading.ExceptHookArgs") -> None:
    logging.getLogger().error("internal error", exc_info=uncaught.exc_value)


class LogWriter(logging.Handler):
    """A logging handler that never blocks. It drops the lines that cannot be written, and later logs their number."""

    def __init__(self, descriptor: int = STANDARD_ERROR) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter(FORMAT))
        self._descriptor = descriptor
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        # No counter has two writers. `emit` changes these, under the handler's lock:
        self._queued_bytes = self._overflowed_lines = 0
        # and the writing thread changes these:
        self._done_bytes = self._failed_lines = self._reported_drops = 0
        self._thread = threading.Thread(target=self._write_all, name="log", daemon=True)

    @property
    def dropped(self) -> int:
        return self._overflowed_lines + self._failed_lines

    def warnings(self) -> list[str]:
        """Warn of dropped lines, until the log itself has been able to report them."""
        return ["standard error is blocked, so log lines are dropped"] if self.dropped > self._reported_drops else []

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Handle all logging within the block, and Python's warnings and uncaught exceptions in threads too."""
        root, hooks = logging.getLogger(), (sys.unraisablehook, threading.excepthook)
        root.addHandler(self)
        logging.captureWarnings(True)
        sys.unraisablehook = threading.excepthook = _log_uncaught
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
        if self._queued_bytes - self._done_bytes > MAX_PENDING_BYTES:
            self._overflowed_lines += 1
        else:
            line = self._line_of(record)
            self._queued_bytes += len(line)
            self._lines.put(line)

    def _line_of(self, record: logging.LogRecord) -> bytes:
        try:
            text = self.format(record)
        except Exception as error:  # a bad format string must not fail the caller
            text = f"cannot format the log line {record.msg!r}: {error!r}"
        return text.encode(errors="backslashreplace")[:MAX_LINE_BYTES] + b"\n"

    def _write_all(self) -> None:
        while (line := self._lines.get()) is not None:
            self._failed_lines += not self._write(line)
            self._done_bytes += len(line)
            if self._lines.empty() and (missing := self.dropped - self._reported_drops):
                notice = {"levelname": "WARNING", "msg": f"{missing} log lines were dropped"}
                if self._write(self._line_of(logging.makeLogRecord(notice))):
                    self._reported_drops += missing

    def _write(self, line: bytes) -> bool:
        while line:
            try:
                line = line[os.write(self._descriptor, line) :]
            except BlockingIOError:  # another process that shares the pipe may have made it non-blocking
                select.select((), (self._descriptor,), ())
            except OSError:
                return False
        return True


class RecentWarnings:
    """Warnings about events, such as a refused message, which are shown for a while and logged at a limited rate."""

    def __init__(self) -> None:
        self._logged_ms: dict[str, float] = {}
        self._seen_ms: dict[str, float] = {}

    def add(self, text: str) -> None:
        """Log a warning, and show it in `current`. The text may quote a peer, so it is cut short and made printable."""
        text = "".join(char if char.isprintable() else " " for char in text[:MAX_WARNING_CHARACTERS])
        self.log(text)
        if text in self._logged_ms:
            self._seen_ms = {old: self._seen_ms[old] for old in self.current()} | {text: now_ms()}

    def log(self, text: str) -> None:
        """Only log a warning, within the rate limit."""
        now = now_ms()
        self._logged_ms = {old: at_ms for old, at_ms in self._logged_ms.items() if now - at_ms < WARNING_REPEAT_MS}
        if text not in self._logged_ms and len(self._logged_ms) < MAX_WARNINGS:
            self._logged_ms[text] = now
            log.warning("%s", text)

    def withdraw(self, phrase: str) -> None:
        """Stop showing the warnings that contain `phrase`, because their cause is known to be gone."""
        self._seen_ms = {text: at_ms for text, at_ms in self._seen_ms.items() if phrase not in text}

    def current(self) -> list[str]:
        return [text for text, at_ms in self._seen_ms.items() if now_ms() - at_ms < WARNING_SHOWN_MS]
