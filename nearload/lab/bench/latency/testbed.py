"""Starts the processes for one round of the live latency benchmark (`live.py`), all on the loopback address.

A *contender* is a balancer under test. Each gets its own sample backend at every site, so that contenders do not queue
behind each other. The distances between sites are emulated by relays that delay TCP traffic:

    nearload:       user -> origin's daemon -> delay relay -> serving site's daemon -> backend
    other proxies:  user -> proxy -> delay relay -> backend
    direct:         user -> backend
"""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from nearload.lab.bench import programs
from nearload.lab.bench.latency import backend_host
from nearload.lab.bench.latency.backend_host import BackendGroup
from nearload.lab.bench.latency.proxies import LOAD_AWARE, PROXIES, ProxySetup
from nearload.lab.bench.latency.results import ADAPTIVE, DIRECT, NEARLOAD_MODES, STEERED
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.ports import HOST, Ports, accepts, allow_many_sockets
from nearload.lab.rig.processes import Process
from nearload.lab.rig.services import DelayRelays
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.workers import BackendKind


class LiveTestbed:
    """The running processes of the contenders in `names`. They are ready on construction, and end with `stack`."""

    def __init__(self, scene: Scene, requests: Sequence[SceneRequest], names: Sequence[str], stack: ExitStack) -> None:
        allow_many_sockets()
        self._scene, self._requests, self._stack = scene, requests, stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nearload-")))
        self._ports = stack.enter_context(Ports())
        self.backends = {name: [self._ports.take() for _ in scene.topology.workers] for name in names}
        """For each contender, the port of each site's backend."""
        self.urls: dict[str, list[str]] = {}
        """For each contender, the URL that each site's users call."""
        groups = [group for name in names for group in self._backend_groups(name)]
        backends = stack.enter_context(Process(backend_host.command(groups), self._folder / "backends.log"))
        backends.wait_for(lambda: accepts(groups[-1].ports[-1]))
        if DIRECT in names:
            self.urls[DIRECT] = _urls(self.backends[DIRECT])
        # The daemons start and join each other while the other proxies are being tuned.
        clusters = [self._start_nearload(name) for name in names if name in NEARLOAD_MODES]
        if proxies := [name for name in names if name in PROXIES]:
            self._start_proxies(proxies)
        for cluster in clusters:
            for site in cluster:
                site.wait_ready()
            cluster.wait_joined()

    def _backend_groups(self, name: str) -> list[BackendGroup]:
        scene, ports = self._scene, self.backends[name]
        orca = name == LOAD_AWARE  # only this contender reads load reports
        if scene.backend == BackendKind.DATABASE:
            return [BackendGroup(ports, BackendSettings(scene.database_workers, orca=orca))]
        pairs = zip(ports, scene.topology.workers, strict=True)
        return [
            BackendGroup([port], BackendSettings(workers, kind=scene.backend, orca=orca)) for port, workers in pairs
        ]

    def _start_nearload(self, name: str) -> Cluster:
        """Start a cluster, without waiting for it. Its config says nothing of workers, service times or distances."""
        sites = [SiteSpec(f"site-{n}", urls=[url]) for n, url in enumerate(_urls(self.backends[name]))]
        settings = (
            {"routing": ADAPTIVE, "dataplane": programs.STEERED_DATAPLANE} if name == STEERED else {"routing": name}
        )
        cluster = Cluster(sites, rtt_ms=self._scene.topology.rtt_ms, config=settings, wait=False)
        self.urls[name] = [site.url for site in self._stack.enter_context(cluster)]
        if name == STEERED:
            for site in cluster:
                self._stack.enter_context(programs.start_steered_haproxy(site.config_path))
        return cluster

    def _start_proxies(self, names: Sequence[str]) -> None:
        links: list[tuple[str, str, float]] = []

        def delayed(port: int, rtt_ms: float) -> int:
            """Add a delay relay in front of `port`, and return the relay's port."""
            relay_port = self._ports.take()
            links.append((f"{HOST}:{relay_port}", f"{HOST}:{port}", rtt_ms / 2))
            return relay_port

        setups = {}
        for name in names:
            ports = [
                [port if site == origin else delayed(port, row[site]) for site, port in enumerate(self.backends[name])]
                for origin, row in enumerate(self._scene.topology.rtt_ms)
            ]
            setups[name] = ProxySetup(self._scene, self._requests, [self._ports.take() for _ in ports], ports)
        # The relays start before the proxies, whose first health checks would otherwise fail.
        self._stack.enter_context(DelayRelays(links, self._folder / "relays.log"))
        for name, setup in setups.items():
            program, write_config = PROXIES[name]
            folder = self._folder / str(setup.listen_ports[0])
            self._stack.enter_context(programs.start(program, write_config(setup), folder, setup.listen_ports))
            self.urls[name] = _urls(setup.listen_ports)


def _urls(ports: Sequence[int]) -> list[str]:
    return [f"http://{HOST}:{port}" for port in ports]
