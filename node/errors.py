"""The error that a user can mend."""

import os


class UserError(Exception):
    """Bad input or a bad environment. The message is one line that names the cause and the place."""


def cannot_listen(setting: str, address: object, error: OSError) -> UserError:
    """The event loop's own message would repeat the address."""
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return UserError(f"{setting}: cannot listen on {address}: {cause}")
