"""Starts the *contenders* of the forwarder benchmark: nearload, HAProxy, nginx and Envoy, in front of one backend.

Each has one worker thread, is configured for speed, and is pinned to the same single processor. The backend is an nginx
that serves `/small` (100 bytes) and `/large` (1 MiB). A *relayed* contender is two processes in a row, as when one
nearload site relays a request to another.
"""

import json
import os
import signal
import sys
import tempfile
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from nearload.lab.bench import envoy, programs
from nearload.lab.bench.forward.bare_h2 import SMALL_BYTES
from nearload.lab.bench.forward.load_tools import LoadTools
from nearload.lab.rig import releases
from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import HOST, Ports, accepts, allow_many_sockets
from nearload.lab.rig.processes import Process
from node.errors import UserError

LARGE_BYTES = 1 << 20
QUIET_S = 0.1
"""A contender has settled once it is less than a quarter busy over this time."""
MAX_SETTLING_S = 5.0
CONCURRENCY = 1024  # above any number of connections here, so that no proxy queues
# Makes HAProxy add the forwarding headers that nearload adds. By instruction count, this way is cheaper than
# `set-header` or `option forwardfor`.
_FORWARDING_HEADERS = """
  tcp-request session set-var-fmt(sess.client) %[src]
  http-request del-header X-Forwarded- -m beg
  http-request add-header X-Forwarded-For %[var(sess.client)]
  http-request add-header X-Forwarded-Proto http
  http-request add-header X-Forwarded-Host %[req.fhdr(host)]
  http-request add-header Via "1.1 server"
"""


@dataclass(frozen=True)
class Contender:
    """A running proxy, or the bare backend. `pids` are the processes whose processor time is charged to it."""

    name: str
    url: str
    pids: tuple[int, ...] = ()

    def cpu_s(self) -> float:
        """The processor time used so far: `utime` plus `stime` of /proc/PID/stat."""
        fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in self.pids]
        return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")

    def settle(self) -> None:
        """Wait until the contender has closed this run's connections, so that its next run does not pay for that."""
        for _ in range(round(MAX_SETTLING_S / QUIET_S)):
            before_s = self.cpu_s()
            time.sleep(QUIET_S)
            if self.cpu_s() - before_s < QUIET_S / 4:
                return

    def pause(self) -> None:
        """Stop the processes. An idle daemon still polls and gossips, which would slow the others down."""
        for pid in self.pids:
            os.kill(pid, signal.SIGSTOP)

    def resume(self) -> None:
        for pid in self.pids:
            os.kill(pid, signal.SIGCONT)


class ForwardTestbed:
    """A context manager that runs the backend, and any contenders that its methods start.

    The contenders share the last processor. The load generator and the backend have the others.
    """

    def __enter__(self) -> Self:
        if sys.platform != "linux":
            raise UserError("this benchmark needs Linux, to pin processes to processors")
        programs.require("wrk")
        allow_many_sockets()
        *others, last = sorted(os.sched_getaffinity(0))
        self._proxy_cpus = [last]
        with ExitStack() as self._stack:
            self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="nearload-")))
            self.load = LoadTools(self.folder, others or [last])
            self._ports = self._stack.enter_context(Ports())
            self._backend_port = self._start_backend()
            self.direct = Contender("no proxy", f"http://{HOST}:{self._backend_port}")
            self._stack = self._stack.pop_all()  # nothing failed, so leave the closing to `__exit__`
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _start_backend(self) -> int:
        port = self._ports.take()
        (self.folder / "large").write_bytes(os.urandom(LARGE_BYTES))
        config = programs.nginx_config(f"""
            sendfile on; keepalive_requests 1000000000; open_file_cache max=4;
            server {{
              listen {HOST}:{port} backlog=4096;
              location /small {{ return 200 "{"x" * SMALL_BYTES}"; }}
              location /large {{ root {json.dumps(str(self.folder), ensure_ascii=False)}; }}
            }}""")
        _pin(self._start("nginx", config, port).pid, self.load.cpus)
        return port

    def _start(self, proxy: programs.Proxy, config: str, port: int) -> Process:
        return self._stack.enter_context(programs.start(proxy, config, self.folder / str(port), [port]))

    def _pinned(self, name: str, url: str, *pids: int) -> Contender:
        for pid in pids:
            _pin(pid, self._proxy_cpus)
        return Contender(name, url, pids)

    def other_proxy(
        self,
        name: str,
        proxy: programs.Proxy,
        relayed: bool = False,
        large: bool = False,
        forwarding_headers: bool = False,
        http2: bool = False,
    ) -> Contender:
        """Start HAProxy, nginx or Envoy.

        `large` and `forwarding_headers` apply to HAProxy: they give it buffers for large responses, and make it add
        X-Forwarded-* and Via. `http2` is for clients that speak HTTP/2, which Envoy detects by itself.
        """
        port = self._backend_port
        pids = []
        for _ in range(2 if relayed else 1):
            target, port = port, self._ports.take()
            if proxy == "haproxy":
                config = _haproxy(port, target, large, http2) + (_FORWARDING_HEADERS if forwarding_headers else "")
            elif proxy == "nginx":
                config = _nginx(port, target, http2)
            else:
                config = envoy.config({port: ({}, [{"lb_endpoints": [envoy.endpoint(target)]}])})
            pids.append(self._start(proxy, config, port).pid)
        return self._pinned(name, f"http://{HOST}:{port}", *pids)

    def cluster(self, *sites: SiteSpec, tls: bool = False, wait: bool = True) -> Cluster:
        """Start daemons that are not pinned to a processor."""
        config = {"backend": {"concurrency": CONCURRENCY}}
        return self._stack.enter_context(Cluster(sites, config=config, tls=tls, wait=wait))

    def nearload(
        self,
        name: str,
        relayed: bool = False,
        tls: bool = False,
        config: Mapping[str, Any] | None = None,
        revision: str | None = None,
    ) -> Contender:
        """Start a daemon with the built-in forwarder. With `revision`, it runs that commit of this checkout.

        When `relayed`, a second daemon stands in front. Its own backend is down, so it relays every request.
        """
        env = releases.unpack(revision, self.folder).env if revision else None
        server = SiteSpec("server", urls=[self.direct.url], config=config or {}, start=False)
        entry = SiteSpec("entry", urls=[f"http://{self._ports.address()}"], start=False) if relayed else server
        cluster = self.cluster(*([entry, server] if relayed else [server]), tls=tls)
        for each in cluster:
            each.start(env=env)
        site = cluster[entry.name]
        cluster.wait_until(lambda: fetch(f"{site.url}/small").status == 200 and site.share("server") == 1)
        return self._pinned(name, site.url, *(each.pid for each in cluster))

    def steered(self, name: str) -> Contender:
        """Start HAProxy as the data plane of a daemon, with both on the one processor."""
        spec = SiteSpec("server", urls=[self.direct.url], config={"dataplane": programs.STEERED_DATAPLANE})
        site = self.cluster(spec, wait=False)["server"]
        haproxy = self._stack.enter_context(programs.start_steered_haproxy(site.config_path))
        site.wait_ready()
        return self._pinned(name, site.url, haproxy.pid, site.pid)

    def many_sites(self, routing: str) -> Contender:
        """Start a forwarder whose plan has 100 sites, with this `routing` mode."""
        port = self._ports.take()
        return self._module(routing, port, "many_sites", routing, port, self._ports.take(), self._backend_port)

    def bare_h2(self, name: str) -> Contender:
        port = self._ports.take()
        return self._module(name, port, "bare_h2", port)

    def _module(self, name: str, port: int, module: str, *arguments: object) -> Contender:
        """Run a module of this package as a contender that listens on `port`."""
        command = [sys.executable, "-m", f"nearload.lab.bench.forward.{module}", *map(str, arguments)]
        process = self._stack.enter_context(Process(command, self.folder / f"{port}.log"))
        process.wait_for(lambda: accepts(port))
        return self._pinned(name, f"http://{HOST}:{port}", process.pid)


def _pin(pid: int, cpus: Collection[int]) -> None:
    for thread in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), cpus)


def _haproxy(port: int, target: int, large: bool, http2: bool) -> str:
    """Large buffers move large responses faster than splicing does, but slow small responses down.

    The pool ratios are raised because, at the defaults, HAProxy stops reusing backend connections well below 1,000
    clients.
    """
    return f"""
global
  nbthread 1
  tune.bufsize {262_144 if large else 16_384}
  maxconn 4000
  tune.pool-low-fd-ratio 90
  tune.pool-high-fd-ratio 95
listen bench
  mode http
  bind {HOST}:{port}{" proto h2" if http2 else ""}
  timeout connect 5s
  timeout client 75s
  timeout server 75s
  http-reuse always
  server next {HOST}:{target}
"""


def _nginx(port: int, target: int, http2: bool) -> str:
    return programs.nginx_config(f"""
        upstream next {{ server {HOST}:{target}; keepalive {CONCURRENCY}; keepalive_requests 1000000000; }}
        server {{
          listen {HOST}:{port} backlog=4096{" http2" if http2 else ""};
          keepalive_requests 1000000000;
          proxy_http_version 1.1;
          proxy_set_header Connection "";
          location / {{ proxy_pass http://next; }}
          location /large {{ proxy_pass http://next; proxy_buffering off; proxy_buffer_size 256k;
                             proxy_buffers 4 256k; }}
        }}""")
