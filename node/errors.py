"""Errors that the user can fix, which the command line prints as one line in place of a traceback."""

import os


class UserError(Exception):
    """Bad input or a bad environment. The message is one line that names the cause and the place."""


def cannot_listen(setting: str, address: object, error: OSError) -> UserError:
    """Describe a failed bind of `address`, which came from the config key or flag `setting`."""
    # The event loop's own message repeats the address. The resolver's errors have negative numbers.
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return UserError(f"{setting}: cannot listen on {address}: {cause}")
