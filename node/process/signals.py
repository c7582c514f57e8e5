"""Signals that come before the daemon's event loop runs, or after. It is loaded first, so it imports little."""

import os
import signal

STOPS = (signal.SIGTERM, signal.SIGINT)


def hold_for_start() -> None:
    """A reload waits for `release`. A stop ends the process at once, since it serves nobody yet."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    for number in STOPS:
        # Not SystemExit, which a module that is being imported may catch.
        signal.signal(number, lambda *_: os._exit(0))


def release() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})


def ignore_until_exit() -> None:
    for number in (signal.SIGHUP, *STOPS):
        signal.signal(number, signal.SIG_IGN)
