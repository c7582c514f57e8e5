"""One request of our own, on a connection of its own: a health check, or the probe of a peer."""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from node.config.http import Health
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead, make_request
from node.dataplane.builtin.upstream.pool import Pool
from node.dataplane.contract import FAILING_STATUSES

MAX_BODY_BYTES = 4096
_LATE = (Fault.TIMEOUT, Fault.CONNECT_TIMEOUT)
_USER_AGENT = b"User-Agent: nearload\r\n"


@dataclass(slots=True)
class CheckResponse:
    status: int
    lines: bytes
    """Its fields, and then its trailers."""
    body: bytes = b""


class _Listener:
    """An `ResponseReceiver`."""

    _reply: CheckResponse

    def __init__(self, whole: bool) -> None:
        self.result: asyncio.Future[CheckResponse | Fault] = asyncio.get_running_loop().create_future()
        self._whole = whole

    def interim(self, response: ResponseHead, now: float) -> None: ...

    def upstream_ready(self, now: float) -> None: ...

    def response_head(self, response: ResponseHead, data: bytes, end: bytes | None, now: float) -> None:
        self._reply = CheckResponse(response.status, response.lines)
        self.response_body(data, end if self._whole else b"", now)

    def response_body(self, data: bytes, end: bytes | None, now: float) -> None:
        if not self.result.done():
            self._reply.body = (self._reply.body + data)[:MAX_BODY_BYTES]
            if end is not None:
                self._reply.lines += end
                self.result.set_result(self._reply)

    def upstream_failed(self, fault: Fault, now: float) -> None:
        if not self.result.done():
            self.result.set_result(fault)


async def ask(
    pool: Pool, head: RequestHead, timeout_s: float, body: bytes = b"", whole: bool = False
) -> CheckResponse | Fault:
    """The answer, or why there is none. Unless it is wanted `whole`, its head is enough."""
    clock = pool.runtime.clock
    deadline = clock() + timeout_s
    try:
        connection = await pool.dial_apart(timeout_s)
    except FaultError as error:
        return error.fault
    try:
        if connection.transport.is_closing():
            return Fault.CLOSED
        listener = _Listener(whole)
        connection.open_stream().send_request(listener, head, b"Connection: close\r\n", body, b"", clock())
        async with asyncio.timeout(deadline - clock()):
            return await listener.result
    except TimeoutError:
        return Fault.TIMEOUT
    finally:
        connection.close()


class CheckFailure(NamedTuple):
    """Of a check."""

    cause: str
    fault: Fault | None = None
    """Set if there was no answer."""

    @property
    def is_late(self) -> bool:
        return self.fault in _LATE


async def active_check(pool: Pool, health: Health) -> CheckFailure | None:
    if health.grpc_service is None:
        path = health.path or "/"
        head = make_request(b"GET", path.encode(), _host(pool, health), _USER_AGENT)
        reply = await ask(pool, head, health.timeout_s)
        if isinstance(reply, Fault):
            return _unanswered(f"GET {path}: ", reply)
        return None if 200 <= reply.status < 400 else CheckFailure(f"GET {path}: it answers {reply.status}")
    head, message = grpc.health_request(_host(pool, health), health.grpc_service)
    head.lines += _USER_AGENT
    reply = await ask(pool, head, health.timeout_s, message, whole=True)
    what = f"gRPC health of {health.grpc_service!r}: "
    if isinstance(reply, Fault):
        return _unanswered(what, reply)
    cause = grpc.why_unhealthy(reply.status, reply.lines, reply.body)
    return CheckFailure(what + cause) if cause else None


async def probe(pool: Pool, health: Health, heed_status: bool) -> CheckFailure | None:
    """`HEAD /`, for a backend that has no active check."""
    reply = await ask(pool, make_request(b"HEAD", b"/", _host(pool, health), _USER_AGENT), health.timeout_s)
    if isinstance(reply, Fault):
        # A gRPC server may reset what is not a call, and that shows as well that it is there.
        return None if reply in (Fault.RESET, Fault.CANCELLED) else _unanswered("", reply)
    return CheckFailure(f"it answers {reply.status}") if heed_status and reply.status in FAILING_STATUSES else None


def _host(pool: Pool, health: Health) -> bytes:
    return (health.host or str(pool.dialer.address)).encode()


def _unanswered(what: str, fault: Fault) -> CheckFailure:
    return CheckFailure(
        what + ("no answer within backend.health.timeout_s" if fault in _LATE else fault.details), fault
    )
