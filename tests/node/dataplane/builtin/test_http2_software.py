"""HTTP/2 against independent implementations: nghttp, h2load, curl, Chromium and nginx."""

import asyncio
import random
import shutil

import pytest
from websockets.asyncio.server import serve

from nearload.lab.bench import programs
from tests.node.dataplane.builtin.rig import CHUNKED_HEAD, ask, chunk, reply, responding

BODY = random.Random(1).randbytes(3 << 20)


def needs(*names):
    return pytest.mark.skipif(not all(map(shutil.which, names)), reason=f"needs {' and '.join(names)}")


async def output(*command):
    process = await asyncio.create_subprocess_exec(*map(str, command), stdout=asyncio.subprocess.PIPE)
    printed, _ = await asyncio.wait_for(process.communicate(), 60)
    assert process.returncode == 0, printed[-500:]
    return printed


@pytest.fixture
def listen_tls(rig):
    files = rig.certificate("shop")
    return {"cert": files.cert, "key": files.key}


@pytest.fixture
def upload(tmp_path):
    (tmp_path / "body").write_bytes(BODY)
    return tmp_path / "body"


@needs("curl")
@pytest.mark.parametrize("how", ["--http2", "--http2-prior-knowledge"], ids=["alpn", "prior-knowledge"])
async def test_curl(front, listen_tls, upload, how):
    site = await front(**({"listen_tls": listen_tls} if how == "--http2" else {}))
    url = site.url.replace("http", "https") if how == "--http2" else site.url
    curl = ("curl", "-sSk", "--noproxy", "*", how, "-w", "%{http_version} %{http_code}", url)
    assert await output(*curl, "--data-binary", f"@{upload}") == BODY + b"2 200"
    site.backend.handler = responding(reply(b"no", 404))
    assert await output(*curl) == b"no2 404"


@needs("nghttp")
async def test_nghttp_with_small_windows_padding_continuations_and_trailers(front, upload):
    site = await front()
    options = ("--window-bits=12", "--connection-window-bits=16", "--padding=100", "--header-table-size=0")
    assert await output("nghttp", *options, "--continuation", f"--data={upload}", site.url) == BODY
    site.backend.handler = responding(CHUNKED_HEAD + chunk(b"a") + b"0\r\nSum: 7\r\n\r\n")
    printed = await output("nghttp", "-v", "--no-content-length", f"--data={upload}", "--trailer=sum: 8", site.url)
    assert b") sum: 7" in printed and site.backend.seen[-1].trailers == [(b"sum", b"8")]


@needs("h2load")
@pytest.mark.skipif(not programs.find("nginx"), reason="needs nginx")
@pytest.mark.parametrize("protocol", ["http1", "http2"])
async def test_h2load_against_an_nginx_that_retires_its_connections(front, rig, tmp_path, protocol):
    port = rig.ports.take()
    server = f'listen 127.0.0.1:{port} {"http2" * (protocol == "http2")}; keepalive_requests 100; return 200 "hello";'
    with programs.start("nginx", programs.nginx_config(f"server {{ {server} }}"), tmp_path / "nginx", [port]):
        site = await front(f"http://127.0.0.1:{port}", backend={"protocol": protocol})
        printed = await output("h2load", "-n1000", "-c4", "-m10", site.url)
        assert b"1000 succeeded, 0 failed" in printed and b"(5000) data" in printed
        assert (await site.exchange(ask())).body == b"hello"


PAGE = """
const done = arguments[0], socket = new WebSocket(`wss://${location.host}/chat`);
socket.onerror = () => done("the WebSocket failed");
socket.onopen = () => socket.send("hello");
socket.onmessage = async (message) => {
  const texts = await Promise.all([...Array(30).keys()].map(async (n) => (await fetch(`/${n}`)).text()));
  done([performance.getEntriesByType("navigation")[0].nextHopProtocol, message.data, texts]);
};
"""


@pytest.mark.system
@needs("chromium", "chromedriver")
async def test_chromium_speaks_http_2_and_its_websockets_work(rig, listen_tls):
    from selenium import webdriver

    async def shout(connection):
        async for message in connection:
            await connection.send(message.upper())

    def page(connection, request):
        return None if request.path == "/chat" else connection.respond(200, f"{request.path} {request.headers['via']}")

    def browse(urls):
        options = webdriver.ChromeOptions()
        options.binary_location, options.accept_insecure_certs = shutil.which("chromium"), True
        for flag in ("headless=new", "no-sandbox", "disable-gpu", "disable-dev-shm-usage", "no-proxy-server"):
            options.add_argument(f"--{flag}")
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
            return [browser.get(url) or browser.execute_async_script(PAGE) for url in urls]

    async with serve(shout, "127.0.0.1", port := rig.ports.take(), process_request=page):
        sites = [
            await rig.front(f"http://127.0.0.1:{port}", relayed, listen_tls=listen_tls) for relayed in (False, True)
        ]
        seen = await asyncio.to_thread(browse, [site.url.replace("http", "https") for site in sites])
    for result, via in zip(seen, ("2 warsaw", "2 warsaw, 1.1 paris"), strict=True):
        assert result == ["h2", "HELLO", [f"/{number} {via}" for number in range(30)]]
