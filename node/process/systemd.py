"""systemd's socket activation and readiness notification, without libsystemd: see sd_listen_fds(3), sd_notify(3)."""

import contextlib
import functools
import os
import socket

FIRST_DESCRIPTOR = 3  # SD_LISTEN_FDS_START


@functools.cache
def passed_sockets() -> list[socket.socket]:
    """The listening TCP sockets that systemd passed to this process, and that no listener has taken yet.

    Every call returns the same list, and a caller that uses a socket removes it.
    """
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
                passed.detach()  # leave the descriptor open
    return found


def notify(state: str) -> None:
    """Send a state such as "READY=1" to the service manager, if there is one. Never blocks."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(state.encode(), socket.MSG_DONTWAIT, f"\0{address[1:]}" if address[0] == "@" else address)
