"""A relay is HTTP/1.1 whatever the user speaks, so any peer serves the requests of an HTTP/2 client."""

import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports
from nearload.lab.rig.releases import RELEASES
from nearload.lab.traffic.backend import BackendSettings
from tests.node.dataplane.haproxy.rig import PROGRAM, HAProxy

STEERED = {"dataplane": {"kind": "haproxy", "socket": "haproxy.sock", "threads": 1}}


@pytest.mark.skipif(not (PROGRAM and shutil.which("h2load")), reason="needs haproxy and h2load")
@pytest.mark.system
@pytest.mark.parametrize("peer", [*RELEASES, "haproxy"])
def test_an_http_2_client_is_served_by(peer, released):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nl-")))
        entry = SiteSpec("entry", urls=[f"http://{stack.enter_context(Ports()).address()}"])
        server = SiteSpec("peer", BackendSettings(work_ms=1), config=STEERED if peer == "haproxy" else {}, start=False)
        cluster = stack.enter_context(Cluster([entry, server], tls=True, folder=folder))
        cluster["peer"].start(wait=False, env=None if peer == "haproxy" else released(peer).env)
        if peer == "haproxy":
            haproxy = HAProxy(cluster["peer"].config_path)
            stack.callback(haproxy.kill)
            haproxy.start()
        url = cluster["entry"].url
        cluster.wait_until(lambda: fetch(url).status == 200, 60)
        (folder / "body").write_bytes(bytes(100_000))
        for options in ([], [f"--data={folder / 'body'}"], ["--header=te: trailers", "--header=cookie: a=1"]):
            printed = subprocess.check_output(["h2load", "-n60", "-m4", *options, url], text=True, timeout=60)
            assert "60 succeeded, 0 failed" in printed, options
        streamed = ["nghttp", "-v", "--no-content-length", f"--data={folder / 'body'}", "--trailer=sum: 1", url]
        assert ":status: 200" in subprocess.check_output(streamed, text=True, timeout=60)
