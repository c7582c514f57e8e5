"""The access log: one line of JSON for each request. `transaction.py` supplies the entries.

The event loop collects lines, and the forwarder's periodic sweep hands them to a writer thread. A slow disk or a full
pipe therefore stalls no request: if the thread falls too far behind, lines are dropped.
"""

import json
import logging
import os
import queue
import threading
from datetime import UTC, datetime
from pathlib import Path

from node.errors import UserError

log = logging.getLogger("nearload")

MAX_PENDING_BYTES = 8 << 20  # of lines not yet written; further lines are dropped
CLOSE_TIMEOUT_S = 2.0  # how long a stopping daemon waits for the last lines to be written
# Under systemd these are sockets, which cannot be opened by path, so their descriptors are duplicated instead.
_STREAMS = {Path("/dev/stdout"): 1, Path("/dev/stderr"): 2}


class AccessLog:
    """An open log file and its writer thread. Opening can block, and raises UserError if it fails."""

    def __init__(self, path: Path) -> None:
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK  # a pipe with no reader fails instead of hanging
        try:
            if path in _STREAMS:
                self._descriptor = os.dup(_STREAMS[path])
            else:
                self._descriptor = os.open(path, flags, 0o640)
                os.set_blocking(self._descriptor, True)
        except OSError as error:
            raise UserError(f"access_log: cannot write to {path}: {error.strerror}") from None
        self._path = path
        self._lines: list[str] = []
        self._batches: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        # Only one thread changes each of these counters, so they need no lock.
        self._accepted_bytes = 0
        self._written_bytes = 0
        self._dropped = 0
        self._writer = threading.Thread(target=self._write, name="access-log", daemon=True)
        self._writer.start()

    def add(self, entry: dict[str, object]) -> None:
        line = json.dumps({"time": datetime.now(UTC).isoformat(timespec="milliseconds"), **entry}) + "\n"
        if self._accepted_bytes - self._written_bytes > MAX_PENDING_BYTES:
            self._dropped += 1
            return
        if self._dropped:
            log.warning("access log %s was too slow: %d lines were dropped", self._path, self._dropped)
            self._dropped = 0
        self._accepted_bytes += len(line)
        self._lines.append(line)

    def flush(self) -> None:
        """Hand the collected lines to the writer thread."""
        if self._lines:
            self._batches.put("".join(self._lines).encode())
            self._lines.clear()

    def close(self) -> None:
        """Tell the writer thread to write the remaining lines and close the file. Does not block."""
        self.flush()
        self._batches.put(None)

    def wait_closed(self) -> None:
        self._writer.join(CLOSE_TIMEOUT_S)

    def _write(self) -> None:
        failing = False
        while (batch := self._batches.get()) is not None:
            unwritten = memoryview(batch)
            try:
                while unwritten:
                    unwritten = unwritten[os.write(self._descriptor, unwritten) :]
                failing = False
            except OSError as error:
                if not failing:
                    log.warning("access log %s loses lines: %s", self._path, error.strerror)
                failing = True
            self._written_bytes += len(batch)
        os.close(self._descriptor)
