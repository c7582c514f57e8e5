"""A stream is one request and its answer. These are its two ends, and what listens at each.

    client <-> Downstream <-> RequestReceiver ... AnswerReceiver <-> Upstream <-> backend or peer

A body travels as plain bytes, without framing. Each call that carries some has an `end`: None while more will follow,
and otherwise the trailers as HTTP/1 lines, which are usually empty. `headers` are such lines too, added to a head.

Back-pressure: after a send, `blocked` says that the other end is not keeping up. The caller then throttles the stream
that it reads from, until the blocked one reports that it is ready.
"""

import ssl
from dataclasses import dataclass, field
from typing import Protocol

from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead

HALF_CLOSE_GRACE_S = 1.0  # of silence, after which a client that has stopped sending is taken to have left


class Closable(Protocol):
    def close(self) -> None: ...


@dataclass(slots=True)
class Client:
    """Who is at the other end of an accepted connection."""

    address: bytes
    scheme: bytes
    dialled: bytes
    """The host and port that it connected to."""
    tls: ssl.SSLObject | None
    verified_at: float
    """When its certificate, if it has one, was last known to be valid."""
    certified: str | None = None
    """The name in that certificate, once it has been read."""
    logins: dict[object, Closable] = field(default_factory=dict)
    """The connections to next hops that are kept for this one, by service. They close with it."""


class RequestReceiver(Protocol):
    """Hears nothing more once it has ended the answer or reset the stream."""

    def start(self, now: float) -> None:
        """The part of the body that came with the head has been delivered."""

    def request_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def fail(self, fault: Fault, now: float) -> None:
        """The body is malformed. The client can still be answered."""

    def client_ready(self, now: float) -> None: ...

    def client_left(self, now: float) -> None: ...


class Downstream(Protocol):
    client: Client
    blocked: bool

    def send_interim(self, response: ResponseHead) -> None: ...

    def send_response(self, response: ResponseHead, headers: bytes, data: bytes, end: bytes | None, now: float) -> None:
        """After a 101, both bodies are the two directions of a tunnel."""

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def throttle(self, paused: bool) -> None: ...

    def retire(self) -> None:
        """Take no further request on this stream's connection."""

    def reset(self, fault: Fault) -> None:
        """Break the answer off, so that it cannot look complete."""


class Handler(Protocol):
    """What a listener gives its streams to."""

    def open(self, stream: Downstream, head: RequestHead, now: float) -> RequestReceiver: ...

    def refuse(self, stream: Downstream, fault: Fault, is_grpc: bool, now: float) -> None:
        """Answer what never became a request."""


class ResponseReceiver(Protocol):
    """After an `end` or a failure the stream is gone, and must not be used or closed."""

    def interim(self, response: ResponseHead, now: float) -> None: ...

    def response_head(self, response: ResponseHead, data: bytes, end: bytes | None, now: float) -> None: ...

    def response_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def upstream_ready(self, now: float) -> None: ...

    def upstream_failed(self, fault: Fault, now: float) -> None: ...


class Upstream(Protocol):
    blocked: bool

    @property
    def can_half_close(self) -> bool:
        """Whether the other end hears of the end of a tunnel's outward direction."""

    def send_request(
        self, receiver: ResponseReceiver, head: RequestHead, headers: bytes, data: bytes, end: bytes | None, now: float
    ) -> None: ...

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None: ...

    def throttle(self, paused: bool) -> None: ...

    def cancel(self, now: float) -> None:
        """Give the request up. The receiver hears nothing more."""
