"""The processes for some contenders in one scene. Each has its own copy of the backends and of the distances."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from nearload.lab.bench import programs
from nearload.lab.bench.latency import backend_host
from nearload.lab.bench.latency.peers import LOAD_AWARE, PEERS, ProxySetup
from nearload.lab.bench.latency.results import ADAPTIVE, DIRECT, NEARLOAD_MODES, STEERED
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.ports import HOST, Ports, accepts, allow_many_sockets
from nearload.lab.rig.processes import Process
from nearload.lab.rig.services import Relays
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.workload import BackendKind
from node.config import load_config
from node.dataplane.haproxy.render import render

_STEERED = {"routing": ADAPTIVE, "dataplane": {"kind": "haproxy", "socket": "haproxy.sock", "threads": 1}}


class LiveTestbed:
    """Ready when it is made. Its processes end with `stack`."""

    def __init__(self, scene: Scene, requests: Sequence[SceneRequest], names: Sequence[str], stack: ExitStack) -> None:
        allow_many_sockets()
        self._scene, self._requests, self._stack = scene, requests, stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nearload-")))
        self._ports = stack.enter_context(Ports())
        self.backends = {name: [self._ports.take() for _ in scene.topology.workers] for name in names}
        self.urls: dict[str, list[str]] = {}
        """Where each site's users call."""
        hosts = [host for name in names for host in self._hosts(name)]
        backends = stack.enter_context(Process(backend_host.command(hosts), self._folder / "backends.log"))
        backends.wait_for(lambda: accepts(hosts[-1].ports[-1]))
        if DIRECT in names:
            self.urls[DIRECT] = _urls(self.backends[DIRECT])
        # The daemons start and meet while the peers are being tuned.
        clusters = [self._start_nearload(name) for name in names if name in NEARLOAD_MODES]
        if peers := [name for name in names if name in PEERS]:
            self._start_peers(peers)
        for cluster in clusters:
            for site in cluster:
                site.wait_ready()
            cluster.wait_joined()

    def _hosts(self, name: str) -> list[backend_host.BackendHost]:
        scene, ports, orca = self._scene, self.backends[name], name == LOAD_AWARE
        if scene.backend == BackendKind.DATABASE:
            return [backend_host.BackendHost(ports, BackendSettings(scene.database_workers, orca=orca))]
        pairs = zip(ports, scene.topology.workers, strict=True)
        return [
            backend_host.BackendHost([port], BackendSettings(workers, kind=scene.backend, orca=orca))
            for port, workers in pairs
        ]

    def _start_nearload(self, name: str) -> Cluster:
        """It is told nothing of workers, service time or distance."""
        sites = [SiteSpec(f"site-{n}", urls=[url]) for n, url in enumerate(_urls(self.backends[name]))]
        settings = _STEERED if name == STEERED else {"routing": name}
        cluster = Cluster(sites, rtt_ms=self._scene.topology.rtt_ms, config=settings, wait=False)
        self.urls[name] = [site.url for site in self._stack.enter_context(cluster)]
        for site in cluster if name == STEERED else ():
            config = load_config(site.config_path)
            text = render(config, config.dataplane.all_instances[0])
            self._stack.enter_context(programs.start("haproxy", text, site.folder, [config.listen.port]))
        return cluster

    def _start_peers(self, names: Sequence[str]) -> None:
        links: list[tuple[str, str, float]] = []

        def way_to(port: int, rtt_ms: float) -> int:
            entrance = self._ports.take()
            links.append((f"{HOST}:{entrance}", f"{HOST}:{port}", rtt_ms / 2))
            return entrance

        layouts = {}
        for name in names:
            reach = [
                [port if site == origin else way_to(port, row[site]) for site, port in enumerate(self.backends[name])]
                for origin, row in enumerate(self._scene.topology.rtt_ms)
            ]
            layouts[name] = ProxySetup(self._scene, self._requests, [self._ports.take() for _ in reach], reach)
        # First, or a health check would find no backend.
        self._stack.enter_context(Relays(links, self._folder / "relays.log"))
        for name, layout in layouts.items():
            proxy, write_config = PEERS[name]
            folder = self._folder / str(layout.listen[0])
            self._stack.enter_context(programs.start(proxy, write_config(layout), folder, layout.listen))
            self.urls[name] = _urls(layout.listen)


def _urls(ports: Sequence[int]) -> list[str]:
    return [f"http://{HOST}:{port}" for port in ports]
