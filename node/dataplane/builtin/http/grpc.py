"""What the proxy needs to know of gRPC: recognising a call, its deadline and status, and the standard health check.

A failed call has HTTP status 200, and its real outcome in a `grpc-status` trailer. So this module translates both ways:
from that trailer to an HTTP status, for metrics and outlier detection, and from our own faults to a gRPC status.
Arguments named `lines` are headers or trailers as HTTP/1 text.
"""

import math
import re
from urllib.parse import quote

from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.heads import STREAMED, RequestHead, make_request

CONTENT_TYPE = b"Content-Type: application/grpc\r\n"
MAX_TIMEOUT_VALUE = 99_999_999  # a grpc-timeout has at most eight digits before its unit

# gRPC-Web has another content type, and its status in the body. To a proxy it is plain HTTP.
_CALL = re.compile(rb"^content-type: application/grpc[+; \r]", re.IGNORECASE | re.MULTILINE)
_STATUS = re.compile(rb"^grpc-status: (\d{1,2})[ \t]*\r", re.IGNORECASE | re.MULTILINE)
_TIMEOUT = re.compile(rb"(\d{1,8})([HMSmun])")
_UNITS_S = {b"H": 3600.0, b"M": 60.0, b"S": 1.0, b"m": 1e-3, b"u": 1e-6, b"n": 1e-9}

# The gRPC status codes that the proxy itself sends.
CANCELLED = 1
DEADLINE_EXCEEDED = 4
PERMISSION_DENIED = 7
RESOURCE_EXHAUSTED = 8
INTERNAL = 13
UNAVAILABLE = 14
# The HTTP status that means the same as each code, from OK (0) to UNAUTHENTICATED (16), as google.rpc.Code lists them.
_HTTP_STATUSES = (200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401)
_CODE_OF_FAULT = {
    Fault.DEADLINE: DEADLINE_EXCEEDED,
    Fault.CANCELLED: CANCELLED,
    Fault.RESET: INTERNAL,
    Fault.BAD_ANSWER: INTERNAL,
    Fault.ANSWER_TOO_LARGE: RESOURCE_EXHAUSTED,
}
_CODE_OF_STATUS = {400: INTERNAL, 403: PERMISSION_DENIED, 414: RESOURCE_EXHAUSTED, 431: RESOURCE_EXHAUSTED}

_HEALTH_TARGET = b"/grpc.health.v1.Health/Check"
_SERVING = b"\x08\x01"  # a HealthCheckResponse whose field 1, the status, is SERVING
_MESSAGE_PREFIX_BYTES = 5  # a compression flag and a four-byte length come before each message


def is_call(lines: bytes) -> bool:
    """Whether the headers have gRPC's content type."""
    return _CALL.search(lines) is not None


def http_status(lines: bytes) -> int | None:
    """The HTTP status that means the same as the `grpc-status` in `lines`, or None if they have none."""
    found = _STATUS.search(lines)
    if found is None:
        return None
    code = int(found[1])
    return _HTTP_STATUSES[code] if code < len(_HTTP_STATUSES) else 500


def status_headers(fault: Fault, site: bytes) -> bytes:
    """The `grpc-status` and `grpc-message` with which the named site reports a fault to a gRPC client."""
    code = _CODE_OF_FAULT.get(fault) or _CODE_OF_STATUS.get(fault.status, UNAVAILABLE)
    message = quote(fault.details, safe=" ,'/").encode()
    return b"grpc-status: %d\r\ngrpc-message: nearload at %b: %b\r\n" % (code, site, message)


def take_timeout_s(head: RequestHead) -> float:
    """Remove the request's `grpc-timeout` and return it in seconds. Infinite if it is missing or malformed."""
    found = _TIMEOUT.fullmatch(head.take(b"grpc-timeout") or b"")
    return int(found[1]) * _UNITS_S[found[2]] if found else math.inf


def timeout_header(left_s: float) -> bytes:
    """The `grpc-timeout` for the next hop. It is rounded up, so that the client sees its deadline pass first."""
    unit = next((unit for unit in (b"m", b"S", b"M") if left_s / _UNITS_S[unit] <= MAX_TIMEOUT_VALUE), b"H")
    return b"grpc-timeout: %d%b\r\n" % (min(max(1, math.ceil(left_s / _UNITS_S[unit])), MAX_TIMEOUT_VALUE), unit)


def health_request(host: bytes, service: str) -> tuple[RequestHead, bytes]:
    """The head and body of a health check. `service` must be under 128 bytes, so that its length fits one byte."""
    name = service.encode()
    message = b"\x0a%c%b" % (len(name), name) if name else b""  # a HealthCheckRequest with field 1 set
    head = make_request(b"POST", _HEALTH_TARGET, host, CONTENT_TYPE, STREAMED)
    return head, len(message).to_bytes(_MESSAGE_PREFIX_BYTES) + message


def why_unhealthy(status: int, lines: bytes, body: bytes) -> str | None:
    """Why the response to a health check is a failure, or None if it is not. `lines` has its headers and trailers."""
    code = _STATUS.search(lines)
    if status != 200 or code is None:
        return f"it returns {status}, without a grpc-status"
    if int(code[1]):
        return f"it returns grpc-status {int(code[1])}"
    return None if body.startswith(_SERVING, _MESSAGE_PREFIX_BYTES) else "it is not SERVING"
