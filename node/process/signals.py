"""Signal handling for the times before the daemon's event loop runs, and after it has ended.

The command line calls `hold_for_start` before its slow imports, so this module must import almost nothing.
"""

import os
import signal

STOPS = (signal.SIGTERM, signal.SIGINT)


def hold_for_start() -> None:
    """Defer SIGHUP until `release`. Make SIGTERM and SIGINT exit at once, since there is nothing to drain yet."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    for number in STOPS:
        # Not SystemExit, which a module that is being imported may catch.
        signal.signal(number, lambda *_: os._exit(0))


def release() -> None:
    """Deliver any deferred SIGHUP. To be called once the event loop has its handlers."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})


def ignore_until_exit() -> None:
    """Keep a late signal from killing a daemon that has already drained, and so from changing its exit status."""
    for number in (signal.SIGHUP, *STOPS):
        signal.signal(number, signal.SIG_IGN)
