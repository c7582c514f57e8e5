"""Looking names up, each in a thread of its own.

A lookup cannot be cancelled. In a shared pool, a few names whose servers are silent would hold every thread.
"""

import socket
import threading
from functools import partial

from node.off_loop import off_loop

MAX_LOOKUPS = 256
_lookups = threading.Semaphore(MAX_LOOKUPS)


async def resolve(host: str) -> list[str]:
    """Raises OSError and UnicodeError."""
    return await off_loop(partial(_look_up, host))


def _look_up(host: str) -> list[str]:
    if not _lookups.acquire(blocking=False):
        raise OSError(f"{MAX_LOOKUPS} other names are still being resolved")
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    finally:
        _lookups.release()
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))
