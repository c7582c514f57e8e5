"""Recognises connection-based authentication: schemes such as NTLM and Negotiate (RFC 4559).

These authenticate a connection, not a request, and may take several round trips on it. A backend connection that has
seen such credentials must never serve another client. The parsers mark these requests, and the proxy layer then
reserves a connection for the client.
"""

import re

from node.dataplane.builtin.http.heads import ResponseHead

AUTHORIZATION = b"authorization"
"""A key of `RequestHead.held` only when the scheme is connection-based. The header is forwarded in either case."""
_SCHEMES = rb"(?:ntlm|negotiate|nego2|kerberos|credssp)\b"
CREDENTIALS = re.compile(_SCHEMES, re.IGNORECASE)  # matches the value of an Authorization header
CREDENTIALS_LINE = re.compile(rb"^authorization:[ \t]*(%b[^\r]*)" % _SCHEMES, re.IGNORECASE | re.MULTILINE)
# A challenge with a token after the scheme continues a handshake. The bare scheme only invites the client to start one.
_CHALLENGE = re.compile(rb"^www-authenticate:(?:[^\r]*,)?[ \t]*%b +[^\s,]" % _SCHEMES, re.IGNORECASE | re.MULTILINE)


def auth_continues(response: ResponseHead) -> bool:
    """Whether the response is the middle of a handshake, whose next request must use the same connection."""
    return response.status == 401 and _CHALLENGE.search(response.lines) is not None
