"""The process's limit on open files (RLIMIT_NOFILE). The usual soft limit of 1,024 is too low for a proxy."""

import contextlib
import resource
import sys

DEFAULT_OPEN_FILES = 65_536  # the soft limit to ask for when there is no hard limit to raise it to


def allow_open_files(wanted: int | None = None) -> None:
    """Raise the soft limit of this process and its future children to `wanted`, or as far as it may go."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = (wanted or DEFAULT_OPEN_FILES) if hard == resource.RLIM_INFINITY else min(wanted or hard, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def open_files_limit() -> int:
    """The current soft limit."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft
