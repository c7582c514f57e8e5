"""Looking names up, each in a thread of its own.

A lookup cannot be cancelled. In a shared pool, a few names whose servers are silent would hold every thread.
"""

import asyncio
import socket
import threading
from concurrent.futures import Future

MAX_LOOKUPS = 256
_running: dict[str, Future[list[str]]] = {}


async def resolve(host: str) -> list[str]:
    """Raises OSError and UnicodeError."""
    lookup = _running.get(host)
    if lookup is None:
        if len(_running) >= MAX_LOOKUPS:
            raise OSError(f"{MAX_LOOKUPS} other names are still being resolved")
        lookup = _running[host] = Future()
        lookup.set_running_or_notify_cancel()  # so that one who stops waiting does not cancel it for the others
        try:
            threading.Thread(target=_look_up, args=(host, lookup), name="resolver", daemon=True).start()
        except RuntimeError as error:
            del _running[host]
            raise OSError(str(error)) from None
    return await asyncio.wrap_future(lookup)


def _look_up(host: str, lookup: Future[list[str]]) -> None:
    try:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        finally:
            del _running[host]
    except (OSError, UnicodeError) as error:
        lookup.set_exception(error)
    else:
        lookup.set_result(list(dict.fromkeys(str(entry[4][0]) for entry in found)))
