"""gRPC's health check as bytes of HTTP/2, since the body of an `http-check` cannot hold a NUL."""

from hpack import Encoder
from hyperframe.frame import DataFrame, HeadersFrame, SettingsFrame

from node.dataplane.haproxy.printing.fragments import Lines

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_PREFIX_BYTES = 5  # of a message
_SERVING = bytes.fromhex("00000000020801")  # a whole HealthCheckResponse, whose status is SERVING


def rules(host: str, service: str) -> Lines:
    """The name must be under 128 bytes, so that its length takes one."""
    message = b"\x0a%c%b" % (len(service), service.encode()) if service else b""
    head = {":method": "POST", ":scheme": "http", ":path": "/grpc.health.v1.Health/Check", ":authority": host}
    head |= {"content-type": "application/grpc", "te": "trailers"}
    block = Encoder().encode([(name.encode(), value.encode()) for name, value in head.items()], huffman=False)
    frames = (
        SettingsFrame(),
        HeadersFrame(1, block, flags=["END_HEADERS"]),
        DataFrame(1, len(message).to_bytes(_PREFIX_BYTES) + message, flags=["END_STREAM"]),
    )
    yield "option tcp-check"
    yield f"tcp-check send-binary {(_PREFACE + b''.join(frame.serialize() for frame in frames)).hex()}"
    yield f"tcp-check expect binary {_SERVING.hex()}"
