"""Every way in which a request can fail in the built-in forwarder, and what the client is told.

All three layers report a failure as a `Fault`. The proxy layer turns it into an error response with a `Proxy-Status`
header (RFC 9209), or decides to retry. The "next hop" is a backend, or the peer site to which a request is relayed.
"""

import errno
from enum import Enum, unique


@unique
class Fault(Enum):
    """A failure, as an HTTP status, a `Proxy-Status` error type and a description for people.

    Sites send each other the member names in `Nearload-Refused` and `Nearload-Failed` headers, so the names never
    change. That is why two of them say "answer" for a response.
    """

    # The request is at fault.
    MALFORMED = 400, "http_request_error", "the request is not valid HTTP"
    BAD_HOST = 400, "http_request_error", "a request needs exactly one Host header, with a host and at most a port"
    BAD_LENGTH = 400, "http_request_error", "the length of the body is ambiguous"
    BAD_CHUNK = 400, "http_request_error", "a chunk of the body is malformed"
    CLIENT_TIMEOUT = 408, "http_request_error", "the request did not arrive in time"
    TARGET_TOO_LONG = 414, "http_request_error", "the target is longer than limits.target_bytes"
    HEAD_TOO_LARGE = 431, "http_request_error", "the head is larger than limits.header_bytes"
    UNKNOWN_CODING = 501, "http_request_error", "chunked is the only transfer coding supported"
    CONNECT = 501, "http_request_denied", "CONNECT is not supported"
    BAD_VERSION = 505, "http_request_error", "this version of HTTP is not served here"
    NO_SERVICE = 404, "destination_not_found", "no service of this site has that host and path"
    LOOP = 502, "proxy_loop_detected", "the request keeps coming back to this site"

    # A site refuses the request before it reaches a backend.
    MISDIRECTED = 421, "http_request_denied", "the relay is not for this version, cluster, site and service"
    UNTRUSTED = 403, "http_request_denied", "this site does not serve the sender"
    BANNED = 403, "http_request_denied", "the site that relayed the request has been banned"
    RECONNECT = 503, "tls_certificate_error", "the certificate that opened the relay connection is no longer valid"
    FOREIGN_CAP = 503, "connection_limit_reached", "the site takes no more load from other sites"
    TOO_MANY_CLIENTS = 503, "connection_limit_reached", "limits.connections are open"
    QUEUE_FULL = 503, "connection_limit_reached", "the queue for the backends is full"
    QUEUE_TIMEOUT = 503, "connection_limit_reached", "no backend became free within timeouts.queue_s"
    NO_FILES = 503, "connection_limit_reached", "the site is at its limit on open files"
    NO_BACKEND = 503, "destination_unavailable", "no backend is healthy"
    PEER_REFUSED = 503, "destination_unavailable", "the site that was to run the request refused it"

    # No connection to the next hop could be opened.
    DNS = 503, "dns_error", "the name of the next hop does not resolve"
    UNREACHABLE = 503, "connection_refused", "the next hop does not accept connections"
    CONNECT_TIMEOUT = 503, "connection_timeout", "no connection to the next hop within timeouts.connect_s"
    CERTIFICATE = 502, "tls_certificate_error", "the certificate of the next hop is not valid"
    TLS = 502, "tls_protocol_error", "the TLS handshake with the next hop failed"
    NOT_HTTP2 = 502, "http_protocol_error", "the backend does not speak HTTP/2: see backend.protocol"

    # The next hop failed after the request was sent.
    STALE = 502, "connection_terminated", "the next hop closed a kept-alive connection without a response"
    CLOSED = 502, "connection_terminated", "the next hop closed the connection without a response"
    REFUSED_STREAM = 503, "destination_unavailable", "the backend refused the stream"
    RESET = 502, "connection_terminated", "the backend reset the stream"
    CANCELLED = 502, "connection_terminated", "the backend cancelled the stream"
    FROZEN = 502, "connection_read_timeout", "the site that ran the request stopped responding"
    TIMEOUT = 504, "http_response_timeout", "no byte moved within timeouts.idle_s"
    IDLE_STREAM = 504, "http_response_timeout", "no byte moved within timeouts.tunnel_s"
    DEADLINE = 504, "http_response_timeout", "the deadline of the call has passed"
    BAD_ANSWER = 502, "http_protocol_error", "the response is not valid HTTP"
    ANSWER_TOO_LARGE = 502, "http_response_header_section_size", "the response head is above limits.header_bytes"
    INCOMPLETE = 502, "http_response_incomplete", "the response was cut short"
    UNAVAILABLE = 503, "destination_unavailable", "the backend responded that it is unavailable"

    def __init__(self, status: int, error: str, details: str) -> None:
        self.status = status
        self.error = error
        self.details = details


OVERLOAD = frozenset({Fault.FOREIGN_CAP, Fault.TOO_MANY_CLIENTS, Fault.QUEUE_FULL, Fault.QUEUE_TIMEOUT, Fault.NO_FILES})
"""A site is full, which says nothing about its health."""
NOT_CONNECTED = frozenset(
    {Fault.DNS, Fault.UNREACHABLE, Fault.CONNECT_TIMEOUT, Fault.CERTIFICATE, Fault.TLS, Fault.NOT_HTTP2}
)
"""The request was never sent, so it is safe to retry whatever its method."""
OUT_OF_FILES = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM})
"""The `errno` values with which opening a socket fails for lack of local resources."""


class FaultError(Exception):
    """Raised where a fault cannot be passed to a callback, as in a parser."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.details)
        self.fault = fault
