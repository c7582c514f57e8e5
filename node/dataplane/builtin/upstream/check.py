"""Requests that the forwarder makes itself: health checks for `backends.py`, and probes of peers for `peers.py`.

Each uses a new connection outside the pool, so it also tests that the next hop accepts connections.
"""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from node.config.http import Health
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead, make_request
from node.dataplane.builtin.upstream.pool import Pool
from node.dataplane.contract import FAILING_STATUSES

MAX_BODY_BYTES = 4096  # kept of a response's body; gRPC's health message needs only a few
_TIMEOUTS = (Fault.TIMEOUT, Fault.CONNECT_TIMEOUT)
_USER_AGENT = b"User-Agent: nearload\r\n"


@dataclass(slots=True)
class CheckResponse:
    status: int
    lines: bytes
    """The headers and then the trailers, as HTTP/1 lines."""
    body: bytes = b""


class _Collector:
    """A `ResponseReceiver` that resolves `result` with the response, or with the fault that prevented one."""

    _response: CheckResponse

    def __init__(self, whole: bool) -> None:
        self.result: asyncio.Future[CheckResponse | Fault] = asyncio.get_running_loop().create_future()
        self._whole = whole

    def interim(self, response: ResponseHead, now: float) -> None: ...

    def upstream_ready(self, now: float) -> None: ...

    def response_head(self, response: ResponseHead, data: bytes, end: bytes | None, now: float) -> None:
        self._response = CheckResponse(response.status, response.lines)
        self.response_body(data, end if self._whole else b"", now)

    def response_body(self, data: bytes, end: bytes | None, now: float) -> None:
        if not self.result.done():
            self._response.body = (self._response.body + data)[:MAX_BODY_BYTES]
            if end is not None:
                self._response.lines += end
                self.result.set_result(self._response)

    def upstream_failed(self, fault: Fault, now: float) -> None:
        if not self.result.done():
            self.result.set_result(fault)


async def fetch(
    pool: Pool, head: RequestHead, timeout_s: float, body: bytes = b"", whole: bool = False
) -> CheckResponse | Fault:
    """Send one request. Return at the head of the response or, with `whole`, at its end; or return the fault."""
    clock = pool.runtime.clock
    deadline = clock() + timeout_s
    try:
        connection = await pool.dial_unpooled(timeout_s)
    except FaultError as error:
        return error.fault
    try:
        if connection.transport.is_closing():
            return Fault.CLOSED
        collector = _Collector(whole)
        connection.open_stream().send_request(collector, head, b"Connection: close\r\n", body, b"", clock())
        async with asyncio.timeout(deadline - clock()):
            return await collector.result
    except TimeoutError:
        return Fault.TIMEOUT
    finally:
        connection.close()


class CheckFailure(NamedTuple):
    """Why a health check failed."""

    cause: str
    """In words, for logs and warnings."""
    fault: Fault | None = None
    """Set if there was no response at all."""

    @property
    def timed_out(self) -> bool:
        return self.fault in _TIMEOUTS


async def active_check(pool: Pool, health: Health) -> CheckFailure | None:
    """Run the configured check: a GET of `health.path`, or a call of gRPC's health service. None means healthy."""
    if health.grpc_service is None:
        path = health.path or "/"
        head = make_request(b"GET", path.encode(), _host(pool, health), _USER_AGENT)
        response = await fetch(pool, head, health.timeout_s)
        if isinstance(response, Fault):
            return _no_response(f"GET {path}: ", response)
        return None if 200 <= response.status < 400 else CheckFailure(f"GET {path}: it returns {response.status}")
    head, message = grpc.health_request(_host(pool, health), health.grpc_service)
    head.lines += _USER_AGENT
    response = await fetch(pool, head, health.timeout_s, message, whole=True)
    what = f"gRPC health of {health.grpc_service!r}: "
    if isinstance(response, Fault):
        return _no_response(what, response)
    cause = grpc.why_unhealthy(response.status, response.lines, response.body)
    return CheckFailure(what + cause) if cause else None


async def probe(pool: Pool, health: Health, check_status: bool) -> CheckFailure | None:
    """Send `HEAD /` to a backend that has no active check. None means healthy.

    Any response passes, except a 502, 503 or 504 when `check_status` is set.
    """
    response = await fetch(pool, make_request(b"HEAD", b"/", _host(pool, health), _USER_AGENT), health.timeout_s)
    if isinstance(response, Fault):
        # A gRPC server may reset a request that is not a gRPC call, which also shows that it is alive.
        return None if response in (Fault.RESET, Fault.CANCELLED) else _no_response("", response)
    failed = check_status and response.status in FAILING_STATUSES
    return CheckFailure(f"it returns {response.status}") if failed else None


def _host(pool: Pool, health: Health) -> bytes:
    return (health.host or str(pool.dialer.address)).encode()


def _no_response(what: str, fault: Fault) -> CheckFailure:
    cause = "no response within backend.health.timeout_s" if fault in _TIMEOUTS else fault.details
    return CheckFailure(what + cause, fault)
