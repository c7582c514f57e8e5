"""The interface between the HTTP layer and the proxy layer, which is the same for HTTP/1 and HTTP/2.

A *stream* is one request and its response. The HTTP layer implements its two sides, `Downstream` and `Upstream`. The
proxy layer implements the two receivers, which are called back with what arrives:

    client <-> Downstream <-> RequestReceiver ... ResponseReceiver <-> Upstream <-> backend or peer site

The methods share these arguments:

    data      A piece of the body, without chunks or frames. It may be empty.
    end       None while more of the body will follow. Otherwise the trailers as HTTP/1 lines, so usually b"".
    headers   HTTP/1 header lines to add to those of the head.
    now       The time of the event in seconds, which saves each callee from reading the clock.

Back-pressure: after a send, `blocked` is true if the remote end is not keeping up. The caller then calls `throttle` on
the stream that it reads from, until the blocked stream calls `client_ready` or `upstream_ready`.
"""

import ssl
from dataclasses import dataclass, field
from typing import Protocol

from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead

# A client that sends FIN may still be waiting for its response, or may be gone. After this much silence it is gone.
HALF_CLOSE_GRACE_S = 1.0


class Closable(Protocol):
    def close(self) -> None: ...


@dataclass(slots=True)
class ClientInfo:
    """What is known about the user or peer site at the other end of an accepted connection."""

    address: bytes
    scheme: bytes
    dialled: bytes
    """The host and port that the client connected to, which stand in for a missing Host header."""
    tls: ssl.SSLObject | None
    verified_at: float
    """When the client's certificate, if it has one, was last known to be valid."""
    certified: str | None = None
    """The site name in that certificate, cached on first use."""
    auth_connections: dict[object, Closable] = field(default_factory=dict)
    """By service, the upstream connection that this client authenticated (as NTLM does). It closes with the client."""


class RequestReceiver(Protocol):
    """Takes the events of a `Downstream`. The calls stop once the response has ended or the stream has been reset."""

    def start(self, now: float) -> None:
        """Begin to forward the request. Any part of the body that came with the head has been delivered already."""

    def request_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def fail(self, fault: Fault, now: float) -> None:
        """The request's body is malformed. The client can still be sent a response."""

    def client_ready(self, now: float) -> None:
        """The `Downstream` is no longer blocked."""

    def client_left(self, now: float) -> None:
        """The client closed its connection or reset the stream."""


class Downstream(Protocol):
    """The client's side of a stream, to which the response is sent."""

    client: ClientInfo
    blocked: bool

    def send_interim(self, response: ResponseHead) -> None:
        """Send a 1xx response other than 101, if the client can take one."""

    def send_response(self, response: ResponseHead, headers: bytes, data: bytes, end: bytes | None, now: float) -> None:
        """Send the final head and the start of the body. After a 101, the two bodies are the directions of a tunnel."""

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def throttle(self, paused: bool) -> None:
        """Pause or resume reading the request's body."""

    def retire(self) -> None:
        """Accept no further requests on this stream's connection."""

    def reset(self, fault: Fault) -> None:
        """Abort the response in such a way that the client cannot take it for complete."""


class Handler(Protocol):
    """Takes the new streams of a listener."""

    def open(self, stream: Downstream, head: RequestHead, now: float) -> RequestReceiver: ...

    def refuse(self, stream: Downstream, fault: Fault, is_grpc: bool, now: float) -> None:
        """Send an error response on a stream whose request could not be parsed or accepted."""


class ResponseReceiver(Protocol):
    """Takes the events of an `Upstream`. After an `end` or a failure the stream must not be used, even to cancel it."""

    def interim(self, response: ResponseHead, now: float) -> None: ...

    def response_head(self, response: ResponseHead, data: bytes, end: bytes | None, now: float) -> None: ...

    def response_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def upstream_ready(self, now: float) -> None:
        """The `Upstream` is no longer blocked."""

    def upstream_failed(self, fault: Fault, now: float) -> None: ...


class Upstream(Protocol):
    """The next hop's side of a stream, to which the request is sent."""

    blocked: bool

    @property
    def can_half_close(self) -> bool:
        """Whether ending our direction of a tunnel is signalled to the next hop. HTTP/1 over TLS cannot do that."""

    def send_request(
        self, receiver: ResponseReceiver, head: RequestHead, headers: bytes, data: bytes, end: bytes | None, now: float
    ) -> None: ...

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def throttle(self, paused: bool) -> None:
        """Pause or resume reading the response's body."""

    def cancel(self, now: float) -> None:
        """Abandon the request. The receiver gets no further calls."""
