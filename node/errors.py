"""The error that a user can mend."""


class UserError(Exception):
    """Bad input or a bad environment. The message is one line that names the cause and the place."""
