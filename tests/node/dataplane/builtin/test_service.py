"""Starting, reloading and stopping; TLS towards users and backends; the log and the metrics."""

import asyncio
import json
import ssl

import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from node.config import load_config
from node.errors import UserError
from node.tls.credentials import server_name
from tests.node.dataplane.builtin.rig import Held, ask, reply, responding, silent, until


async def test_a_taken_port_is_named(rig):
    first = await rig.site("a")
    with pytest.raises(UserError, match=f"relay_listen: cannot listen on {first.config.listen}: Address already"):
        await rig.site("b", relay_listen=str(first.config.listen))


async def test_stopping_finishes_requests_in_flight_and_takes_no_more(rig):
    held = Held()
    site = await rig.front(held, relayed=False, backend={"concurrency": 1}, timeouts={"drain_s": 20, "queue_s": 20})
    idle = await site.connect()
    responses = asyncio.gather(site.exchange(ask()), site.exchange(ask()))
    await until(lambda: site.read().queued)
    stopping = asyncio.ensure_future(site.stop())
    await asyncio.sleep(0)
    await rig.pass_time(3.1)
    assert await idle.rest() == b""
    with pytest.raises(ConnectionRefusedError):
        await site.connect()
    held.release()
    assert [(response.status, response["connection"]) for response in await responses] == [(200, "close")] * 2
    await stopping
    await until(lambda: not site.backend.wires)


async def test_stopping_cuts_what_outlasts_the_drain_timeout(front):
    site = await front(silent)
    response = asyncio.ensure_future(site.exchange(ask()))
    await until(lambda: site.backend.seen)
    await site.stop()
    with pytest.raises(ConnectionResetError):
        await response


async def test_a_reload_moves_to_new_backends_and_lets_requests_finish(rig):
    held = Held()
    site = await rig.front(held, relayed=False)
    open_request = asyncio.ensure_future(site.exchange(ask()))
    await until(lambda: site.backend.seen)
    site.change(backend={"urls": [(await rig.backend(responding(reply(b"new")))).url]}, routing="adaptive")
    assert (await site.exchange(ask())).body == b"new"
    held.release()
    assert (await open_request).body == b"ok"
    await until(lambda: not site.backend.wires)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"access_log": "/nowhere/access.log"}, "access_log: cannot write to /nowhere"),
        ({"backend": {"ca": "/nowhere/ca.pem"}}, "backend.ca: cannot load"),
        ({"listen_tls": {"cert": "a", "key": "b"}}, "takes a restart"),
    ],
)
async def test_a_reload_that_fails_changes_nothing(rig, changes, message):
    site = await rig.front(None, relayed=False)
    with pytest.raises(UserError, match=message):
        site.change(server_timing=False, **changes)
    assert (await site.exchange(ask()))["server-timing"]


async def test_tls_for_users_with_a_certificate_that_is_renewed_by_a_reload(rig):
    files = rig.certificate("shop")
    site = await rig.front(None, relayed=False, listen_tls={"cert": files.cert, "key": files.key})
    options = {"ssl": ssl.create_default_context(cafile=files.ca), "server_hostname": server_name("shop")}
    first = await site.connect(**options)
    assert (await first.exchange(ask())).status == 200
    assert site.backend.seen[0]["x-forwarded-proto"] == "https"
    rig.certificate("shop")
    site.change()
    second = await site.connect(**options)
    assert first.writer.get_extra_info("peercert") != second.writer.get_extra_info("peercert")
    body = b"x" * 3_000_000
    assert (await second.exchange(ask(method="POST", headers="Connection: close\r\n", body=body))).body == body
    assert (await first.exchange(b"nonsense\r\n\r\n")).status == 400
    files.key.write_text("not a key")
    with pytest.raises(UserError, match="listen_tls: cannot load"):
        site.change()
    assert (await (await site.connect(**options)).exchange(ask())).status == 200


async def test_an_https_backend_is_verified(rig, monkeypatch):
    async def resolve(host):
        return ["127.0.0.1"]

    monkeypatch.setattr("node.dataplane.resolver.resolve", resolve)
    files = rig.certificate("app")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(files.cert, files.key)
    body = b"x" * 8_000_000
    backend = await rig.backend(responding(b"HTTP/1.0 200 OK\r\n\r\n" + body, close=True), tls=context)
    url = f"https://{server_name('app')}:{backend.port}"
    assert (await (await rig.site("a", url, backend={"ca": files.ca})).exchange(ask())).body == body
    for site in (await rig.site("unknown-ca", url), await rig.site("other-name", backend, backend={"ca": files.ca})):
        response = await site.exchange(ask())
        assert response.status == 502 and "error=tls_certificate_error" in response["proxy-status"]
    assert len(backend.seen) == 1


async def test_the_access_log_has_a_json_line_for_each_request_and_follows_rotation(rig, tmp_path):
    path = tmp_path / "access.log"
    site = await rig.front(None, relayed=True)
    site.change(access_log=path)
    await site.exchange(ask('/a"\\b?token=secret', "POST", body=b"12345"))
    await site.exchange(b"nonsense\r\n\r\n")
    await until(lambda: path.read_text().count("\n") == 2)
    served, refused = map(json.loads, path.read_text().splitlines())
    wanted = {"client": "127.0.0.1", "method": "POST", "path": '/a"\\b', "status": 200, "site": "paris", "bytes_out": 5}
    assert wanted.items() <= served.items() and "secret" not in path.read_text()
    assert (refused["status"], refused["error"]) == (400, "http_request_error")
    path.rename(tmp_path / "access.log.1")
    site.change(access_log=path)
    await site.exchange(ask("/later"))
    await site.stop()
    assert json.loads(path.read_text())["path"] == "/later"


async def test_counters_and_metrics_tell_service_from_waiting(rig, virtual_time):
    async def work(request, wire):
        await until(lambda: site.read().arrivals == 4)
        await rig.pass_time(0.05)
        wire.send(reply())

    site = await rig.front(work, relayed=True, backend={"concurrency": 1})
    await asyncio.gather(*(site.exchange(ask()) for _ in range(4)))
    entry, server = site.read(), site.server.read()
    assert (entry.arrivals, entry.responded, entry.sent, entry.service.completed) == (4, 4, {"paris": 4}, 0)
    assert (server.arrivals, server.service.completed, {sample[2] for sample in server.service.samples}) == (0, 4, {1})
    assert server.service.served_ms > 190 and entry.latency_ms > server.service.served_ms + 100
    families = {family.name for family in text_string_to_metric_families(generate_latest(site).decode())}
    assert {"nearload_requests", "nearload_errors", "nearload_retries"} <= families
    assert site.metric("nearload_request_duration_seconds_count") == 4
    assert site.metric("nearload_request_duration_seconds_bucket", le="0.025") == 0
    assert site.server.metric("nearload_requests_total", origin="peer", code="2xx") == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('backend.urls = ["localhost:3000"]', 'is not "http://host:port"'),
        ('backend.urls = ["http://a:99999"]', 'is not "http://host:port"'),
        ('backend.urls = ["http://a/api"]', "takes no user, path or query"),
        ('backend.urls = ["http://a", "http://A:80/"]', "same backend twice"),
        ('backend.urls = ["http://a"]\nbackend.health.path = "/a\\r\\nX: y"', "backend.health.path: .* is not a path"),
        ('backend.urls = ["http://a"]\nroutes = [{prefix = "api"}]', "routes.0.prefix: 'api' is not a path"),
        ('backend.urls = ["http://a"]\ncost_header = "X-Cost"', "believed only from trusted_proxies"),
        ('backend.urls = ["http://a"]\ntrusted_proxies = ["edge"]', "not an IP address"),
        ('backend.urls = ["http://a"]\ntimeouts.idle = 5', "did you mean idle_s"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, message):
    (tmp_path / "site.toml").write_text(f'name = "a"\n{text}\n')
    with pytest.raises(UserError, match=message):
        load_config(tmp_path / "site.toml")
