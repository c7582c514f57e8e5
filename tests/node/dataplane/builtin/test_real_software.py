"""httpbin behind real daemons, called by requests and curl: directly, through one site, and across a relay."""

import gzip
import json
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
import requests

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.ports import Ports, accepts, allow_many_sockets
from nearload.lab.rig.processes import Process

pytestmark = pytest.mark.system

# This httpbin asks Werkzeug for a function that has since been renamed.
HTTPBIN = """
import sys, werkzeug.datastructures, werkzeug.http
werkzeug.http.parse_authorization_header = werkzeug.datastructures.Authorization.from_header
import httpbin
httpbin.app.run(port=int(sys.argv[1]))
"""
PER_HOP = {"date", "connection", "server-timing", "transfer-encoding"}
ADDED = {"Via", "X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "Connection"}
CALLS = [
    ("GET", "/anything/a%3Ab%2Fc?q=%27%21&q=2", {}),
    ("POST", "/post", {"json": {"snow": "☃"}}),
    ("POST", "/post", {"data": {"a": "1"}, "files": {"file": ("f", bytes(range(256)) * 2000)}}),
    ("PUT", "/put", {"data": b"x" * 200_000}),
    ("DELETE", "/delete", {}),
    ("HEAD", "/bytes/100?seed=1", {}),
    ("GET", "/stream-bytes/90000?seed=1&chunk_size=1000", {}),
    ("GET", "/range/1000", {"headers": {"Range": "bytes=10-19"}}),
    ("GET", "/image/png", {}),
    ("GET", "/gzip", {}),
    ("GET", "/encoding/utf8", {}),
    ("GET", "/cookies/set?a=1&b=2&c=3", {}),
    ("GET", "/response-headers?X-Twice=1&X-Twice=2", {}),
    ("GET", "/redirect-to?url=/get&status_code=307", {}),
    ("GET", "/basic-auth/me/secret", {"auth": ("me", "secret")}),
    ("GET", "/etag/abc", {"headers": {"If-None-Match": "abc"}}),
    *(("GET", f"/status/{status}", {}) for status in (204, 401, 418, 500)),
]


@pytest.fixture(scope="module")
def urls(tmp_path_factory):
    """The URLs of httpbin itself, of its site, and of a site that must relay because its own backend is down."""
    with Ports() as ports:
        port = ports.take()
        command = [sys.executable, "-c", HTTPBIN, str(port)]
        direct = f"http://127.0.0.1:{port}"
        sites = [SiteSpec("local", urls=[direct]), SiteSpec("relayed", urls=[f"http://{ports.address()}"])]
        with Process(command, tmp_path_factory.mktemp("httpbin") / "log") as httpbin:
            httpbin.wait_for(lambda: accepts(port))
            with Cluster(sites, tls=True, config={"timeouts": {"connect_s": 20, "header_s": 60}}) as cluster:
                cluster.wait_until(lambda: requests.get(f"{cluster['relayed'].url}/get", timeout=20).ok)
                yield {"direct": direct, **{site.name: site.url for site in cluster}, "cluster": cluster}


def observed(response):
    """The parts of a response that must be the same with and without a proxy."""
    headers = [(name, value) for name, value in response.raw.headers.items() if name.lower() not in PER_HOP]
    body = response.raw.read()
    if (response.headers.get("Content-Type") == "application/json" and b"Host" in body) or body[:2] == b"\x1f\x8b":
        body = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
        body["headers"] = {name: value for name, value in body["headers"].items() if name not in ADDED}
        headers = [header for header in headers if header[0] != "Content-Length"]
    return response.status_code, response.reason, sorted(headers), body


@pytest.mark.parametrize("way", ["local", "relayed"])
def test_httpbin_responds_the_same_as_when_asked_directly(urls, way):
    with requests.Session() as session:
        for method, path, options in CALLS:
            request = requests.Request(method, urls["direct"] + path, **options).prepare()
            request.headers["Host"] = "shop.test"
            direct = observed(session.get_adapter(request.url).send(request, timeout=20))
            request.url = request.url.replace(urls["direct"], urls[way])
            assert observed(session.get_adapter(request.url).send(request, timeout=20)) == direct, path


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.parametrize("way", ["local", "relayed"])
def test_curl_uploads_in_each_of_its_ways(urls, way):
    text = "line\n" * 300_000
    for options in (["--http1.1"], ["--http1.0"], ["--http2"], ["-H", "Expect:"]):
        command = ["curl", "-sSf", "--noproxy", "*", "-H", "Content-Type: text/plain", "--data-binary", "@-", *options]
        done = subprocess.run([*command, f"{urls[way]}/post"], input=text.encode(), capture_output=True, timeout=60)
        assert json.loads(done.stdout)["data"] == text, (options, done.stderr)


@pytest.mark.alone
def test_a_thousand_held_requests_and_a_dripping_client_leave_gossip_on_time(urls):
    allow_many_sockets()
    cluster = urls["cluster"]
    host, port = urls["local"].removeprefix("http://").split(":")
    with ExitStack() as stack:
        drip, *held = [stack.enter_context(socket.create_connection((host, int(port)))) for _ in range(1001)]
        for client in held:
            client.sendall(b"GET /drip?delay=100 HTTP/1.1\r\nHost: a\r\n\r\n")
        cluster.wait_until(lambda: cluster["local"].status()["in_flight"] == 1000)
        for letter in b"GET / HTTP/1.1\r\nHost":
            drip.sendall(bytes([letter]))
            assert [member["state"] for site in cluster for member in site.status()["members"]] == ["alive"] * 4
            time.sleep(0.1)
    cluster.wait_until(lambda: cluster["local"].status()["in_flight"] == 0)
