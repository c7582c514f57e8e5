"""Recognising the schemes, such as NTLM, that log in a connection and not a request."""

import re

from node.dataplane.builtin.http.heads import ResponseHead

AUTHORIZATION = b"authorization"
"""A request's `held` has this field only if its scheme is one of these. It passes all the same."""
_SCHEMES = rb"(?:ntlm|negotiate|nego2|kerberos|credssp)\b"
CREDENTIALS = re.compile(_SCHEMES, re.IGNORECASE)
CREDENTIALS_LINE = re.compile(rb"^authorization:[ \t]*(%b[^\r]*)" % _SCHEMES, re.IGNORECASE | re.MULTILINE)
_CHALLENGE = re.compile(rb"^www-authenticate:(?:[^\r]*,)?[ \t]*%b +[^\s,]" % _SCHEMES, re.IGNORECASE | re.MULTILINE)


def auth_continues(response: ResponseHead) -> bool:
    """Whether it is a step of a login, whose next step must come on the same connection."""
    return response.status == 401 and _CHALLENGE.search(response.lines) is not None
