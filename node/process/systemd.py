"""The two things that the daemon and systemd tell each other: see sd_listen_fds(3) and sd_notify(3)."""

import contextlib
import functools
import os
import socket

FIRST_DESCRIPTOR = 3


@functools.cache
def passed_sockets() -> list[socket.socket]:
    """The listening TCP sockets that were passed to this very process. Whoever uses one takes it from the list."""
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or not count.isdecimal():
        return []
    found = []
    for descriptor in range(FIRST_DESCRIPTOR, FIRST_DESCRIPTOR + int(count)):
        with contextlib.suppress(OSError):
            passed = socket.socket(fileno=descriptor)
            is_tcp = passed.family in (socket.AF_INET, socket.AF_INET6) and passed.type == socket.SOCK_STREAM
            if is_tcp and passed.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                found.append(passed)
            else:
                passed.detach()
    return found


def notify(state: str) -> None:
    """Does nothing unless a service manager listens, and never waits for it."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(state.encode(), socket.MSG_DONTWAIT, f"\0{address[1:]}" if address[0] == "@" else address)
