"""A grpcio server and client for the service `test.Echo`, whose messages are plain bytes.

A request's content tells the server what to do. The name of a status code makes the call fail with that code, and
`hold` keeps the call open until it is cancelled. Anything else is echoed.
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health, health_pb2_grpc

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", 32 << 20)]


class Server:
    """Runs in its own threads. `held` is set when a call is being held, and `ended` when that call is over."""

    def __init__(self, port, name="server", workers=16, work_s=0.0):
        self.url, self.name, self.work_s = f"http://127.0.0.1:{port}", name, work_s
        self.calls, self.time_left = 0, None
        self.fails_with = None
        self.held, self.ended = threading.Event(), threading.Event()
        self.health = health.HealthServicer()
        methods = {
            "Unary": grpc.unary_unary_rpc_method_handler(self._unary),
            "Down": grpc.unary_stream_rpc_method_handler(self._down),
            "Up": grpc.stream_unary_rpc_method_handler(lambda requests, _: b"+".join(requests)),
            "Both": grpc.stream_stream_rpc_method_handler(self._both),
        }
        self._server = grpc.server(ThreadPoolExecutor(workers), options=OPTIONS)
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test.Echo", methods)])
        health_pb2_grpc.add_HealthServicer_to_server(self.health, self._server)
        self._server.add_insecure_port(f"127.0.0.1:{port}")
        self._server.start()

    def stop(self, grace_s=None):
        return self._server.stop(grace_s)

    def _unary(self, request, context):
        self.calls += 1
        self.time_left = context.time_remaining()
        if request == b"hold":
            self._hold(context)
        if code := self.fails_with or getattr(grpc.StatusCode, request[:32].decode("latin-1"), None):
            context.abort(code, "as asked: zażółć")
        time.sleep(self.work_s)
        metadata = [(key, value) for key, value in context.invocation_metadata() if key.startswith("m-")]
        context.send_initial_metadata([*metadata, ("server", self.name)])
        context.set_trailing_metadata(metadata)
        return request

    def _down(self, request, context):
        yield from request.split()
        if request.endswith(b"hold"):
            self._hold(context)
        if code := getattr(grpc.StatusCode, request.split()[-1].decode(), None):
            context.abort(code, "midway")

    def _both(self, requests, context):
        for request in requests:
            yield request.upper()

    def _hold(self, context):
        if context.add_callback(self.ended.set):
            self.held.set()
            self.ended.wait(60)


class Client:
    """One asyncio channel, and so one HTTP/2 connection, with a stub for each kind of call."""

    def __init__(self, address):
        self.channel = grpc.aio.insecure_channel(str(address), OPTIONS)
        self.unary = self.channel.unary_unary("/test.Echo/Unary")
        self.down = self.channel.unary_stream("/test.Echo/Down")
        self.up = self.channel.stream_unary("/test.Echo/Up")
        self.both = self.channel.stream_stream("/test.Echo/Both")
