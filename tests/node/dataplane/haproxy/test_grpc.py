"""gRPC calls and health checks through HAProxy."""

import queue

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckResponse

from nearload.lab.rig.processes import wait_until
from tests.node.dataplane.builtin import grpc_service


@pytest.fixture
def server(rig):
    server = grpc_service.Server(rig.ports.take(), "server")
    yield server
    server.stop()


def assert_every_kind_of_call_works(address, authority="service"):
    options = [*grpc_service.OPTIONS, ("grpc.default_authority", authority)]
    with grpc.insecure_channel(address, options) as channel:
        unary, down = channel.unary_unary("/test.Echo/Unary"), channel.unary_stream("/test.Echo/Down")
        wait_until(lambda: not unary.future(b"", timeout=20).exception())
        response, call = unary.with_call(bytes(100_000), metadata=[("m-one", "1")])
        assert (len(response), call.trailing_metadata()) == (100_000, (("m-one", "1"),))
        assert unary.future(b"NOT_FOUND").code() == grpc.StatusCode.NOT_FOUND
        assert channel.stream_unary("/test.Echo/Up")(iter([b"a", b"b"])) == b"a+b"
        stream = down(b"a b ABORTED")
        assert [next(stream), next(stream), next(stream), stream.code()] == [
            b"a",
            b"b",
            b"ABORTED",
            grpc.StatusCode.ABORTED,
        ]
        requests = queue.Queue()
        responses = channel.stream_stream("/test.Echo/Both")(iter(requests.get, None), timeout=20)
        for request in (b"a", b"b"):
            requests.put(request)
            assert next(responses) == request.upper()
        requests.put(None)
        assert (list(responses), responses.code()) == ([], grpc.StatusCode.OK)


def test_every_kind_of_call_works_locally_and_across_a_relay(rig, server):
    a = rig.site("a", tls=True, plane=True)
    b = rig.site("b", {"backend": {"urls": [server.url], "protocol": "http2"}}, tls=True)
    a.steer({b: 1})
    for site in (a, b):
        assert_every_kind_of_call_works(str(site.config.listen))


def test_haproxy_asks_grpcs_health_service(rig, server):
    # HAProxy waits for the SERVING message, so a check fails only at its timeout.
    health = {"grpc_service": "", "timeout_s": 0.5, "failures": 1, "ramp_s": 0}
    a = rig.site("a", {"backend": {"urls": [server.url], "protocol": "http2", "health": health}})
    for state, expected in ((HealthCheckResponse.NOT_SERVING, "DOWN"), (HealthCheckResponse.SERVING, "UP")):
        server.health.set("", state)
        wait_until(lambda expected=expected: a.haproxy.servers("local")["backend-1"]["status"] == expected)
