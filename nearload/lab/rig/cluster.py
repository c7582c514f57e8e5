"""A cluster of real daemons on loopback, for the demo, the benchmarks and the tests.

Each site is a `nearload run` process, by default in front of its own sample backend (`nearload backend`). To emulate
distance, the sites reach each other through delay relays: TCP proxies that hold data back (see `delay.py`).
"""

import itertools
import math
import signal
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, cast

from nearload import certs
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports, allow_many_sockets
from nearload.lab.rig.processes import NEARLOAD, WAIT_TIMEOUT_S, Process, Result, wait_until
from nearload.lab.rig.services import DelayRelays, SampleBackend
from nearload.lab.rig.toml_text import to_toml
from nearload.lab.traffic.backend import BackendSettings
from node.admin.schema import MemberStatus, Status
from node.config.files import merged

JOIN_SEEDS = 2  # peers in each site's `join` list, so that a site can join while one of them is down
STATUS_POLL_INTERVAL_S = 0.1


@dataclass(frozen=True)
class SiteSpec:
    """How to set up one site of a `Cluster`."""

    name: str
    backend: BackendSettings = field(default_factory=BackendSettings)
    urls: Sequence[str] = ()
    """URLs of backends that the caller runs. If there are any, no sample backend is started."""
    config: Mapping[str, Any] = field(default_factory=dict)
    """Merged into the generated config, table by table. A value of None removes the key."""
    start: bool = True
    """If False, the caller starts the daemon."""


class RunningSite:
    """A handle on one site: its daemon process, its config file and, if it has one, its sample backend."""

    process: Process
    backend: SampleBackend

    def __init__(self, name: str, folder: Path, config: dict[str, Any]) -> None:
        self.name = name
        self.folder = folder
        self.config = config
        self.config_path = folder / "nearload.toml"
        self._started = False

    @property
    def url(self) -> str:
        return f"http://{self.config['listen']}"

    @property
    def admin_url(self) -> str:
        return f"http://{self.config['admin_listen']}"

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def running(self) -> bool:
        return self._started and self.process.running

    def status(self) -> Status:
        response = fetch(f"{self.admin_url}/status")
        if response.status != 200:
            raise ConnectionError(f"/status of {self.name} returned {response.status}")
        return cast(Status, response.json())

    def members(self) -> dict[str, MemberStatus]:
        return {member["name"]: member for member in self.status()["members"]}

    def share(self, target: str) -> float:
        """Return the share of this site's requests that is planned to run at the site `target`."""
        return self.status()["fractions"].get(target, 0.0)

    def log(self) -> str:
        """Return the daemon's output, including that of earlier starts."""
        return self.process.log() if self._started else ""

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Merge `changes` into the config file. The daemon reads it at the next `reload` or `restart`."""
        self.config = merged(self.config, changes)
        self.config_path.write_text(to_toml(self.config), encoding="utf-8")

    def start(self, wait: bool = True, env: Mapping[str, str] | None = None) -> None:
        self.kill()
        self.process = Process([*NEARLOAD, "run", "--config", self.config_path], self.folder / "daemon.log", env)
        self._started = True
        if wait:
            self.wait_ready()

    def wait_ready(self) -> None:
        self.process.wait_for(lambda: fetch(f"{self.admin_url}/readyz").status == 200)

    def signal(self, number: int) -> None:
        self.process.signal(number)

    def reload(self) -> None:
        self.signal(signal.SIGHUP)

    def stop(self) -> int:
        """Send SIGTERM, and return the exit status."""
        return self.process.stop()

    def kill(self) -> None:
        if self._started:
            self.process.kill()

    def restart(self) -> None:
        self.stop()
        self.start()


class Cluster:
    """A context manager that runs several sites. On entry each is ready and has measured its round trip to every other.

    `rtt_ms` is a matrix of round trips in the order of `sites`, or one figure for all pairs. An infinite entry starts
    that link cut. Without `rtt_ms` there are no delay relays, and the sites connect directly.

    `config` applies to every site, and a site's own `SiteSpec.config` overrides it. With `wait=False` the daemons are
    started but not waited for. Configs and logs go to `folder`, or else to a temporary folder.
    """

    def __init__(
        self,
        sites: Sequence[str | SiteSpec],
        *,
        rtt_ms: Sequence[Sequence[float]] | float | None = None,
        config: Mapping[str, Any] | None = None,
        tls: bool = False,
        wait: bool = True,
        folder: Path | None = None,
    ) -> None:
        self._specs = [SiteSpec(site) if isinstance(site, str) else site for site in sites]
        self.names = [spec.name for spec in self._specs]
        self._rtt_ms = [[rtt_ms] * len(sites)] * len(sites) if isinstance(rtt_ms, int | float) else rtt_ms
        self._config = config or {}
        self._tls = tls
        self._wait = wait
        self._given_folder = folder
        self._sites: dict[str, RunningSite] = {}
        # For each (origin, target), the addresses of the delay relays, as the origin's `[peers.TARGET]` table.
        self._links: dict[tuple[str, str], dict[str, str]] = {}
        self._cut: set[tuple[str, str]] = set()

    def __getitem__(self, name: str) -> RunningSite:
        return self._sites[name]

    def __iter__(self) -> Iterator[RunningSite]:
        return iter(self._sites.values())

    def __enter__(self) -> Self:
        allow_many_sockets()
        with ExitStack() as self._stack:
            self.folder = self._given_folder or Path(
                self._stack.enter_context(tempfile.TemporaryDirectory(prefix="nearload-"))
            )
            self.certs_folder = self.folder / "certs"
            if self._tls:
                self.certs_folder.mkdir(parents=True)
                certs.make_ca(self.certs_folder)
            self.ports = self._stack.enter_context(Ports())
            for number, spec in enumerate(self._specs):
                self._sites[spec.name] = self._prepare_site(spec, self.folder / f"site-{number}")
            if self._rtt_ms is not None and len(self.names) > 1:
                self._start_relays(self._rtt_ms)
            self._start_sites()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        with self._stack:
            if isinstance(failure, AssertionError | TimeoutError):
                failure.add_note(self.log_tails())

    def log_tails(self) -> str:
        return "\n".join(str(site.process.failure(site.name)) for site in self if site.log())

    def spawn(self, command: Sequence[str | Path], log_name: str) -> Process:
        """Start another program, which is killed when the cluster closes."""
        return self._stack.enter_context(Process(command, self.folder / log_name))

    def wait_until(
        self, condition: Callable[[], Result | None], timeout: float = WAIT_TIMEOUT_S, what: str = ""
    ) -> Result:
        """Like `processes.wait_until`, but a timeout also shows the end of each daemon's log."""
        try:
            return wait_until(condition, timeout, what, interval=STATUS_POLL_INTERVAL_S)
        except TimeoutError as error:
            error.add_note(self.log_tails())
            raise

    def wait_joined(self, timeout: float = WAIT_TIMEOUT_S) -> None:
        """Wait until each running site sees the others alive, with a round trip where their link is not cut."""
        running = [site for site in self if site.running]

        def joined(site: RunningSite) -> bool:
            members = site.members()
            return all(
                peer.name in members
                and members[peer.name]["state"] == "alive"
                and (members[peer.name]["rtt_ms"] is not None or (site.name, peer.name) in self._cut)
                for peer in running
            )

        self.wait_until(lambda: all(map(joined, running)), timeout, "the sites to find each other")

    def cut(self, one: str, other: str, both_ways: bool = True) -> None:
        """Stall the connections that `one` makes to `other`, and by default the reverse ones. Needs `rtt_ms`."""
        self._cut.add((one, other))
        for address in self._links[one, other].values():
            self.relays.cut(address)
        if both_ways:
            self.cut(other, one, both_ways=False)

    def heal(self, one: str, other: str) -> None:
        """Undo `cut` in both directions. Data that was held back is delivered."""
        for pair in ((one, other), (other, one)):
            self._cut.discard(pair)
            for address in self._links[pair].values():
                self.relays.heal(address)

    def _prepare_site(self, spec: SiteSpec, folder: Path) -> RunningSite:
        """Reserve the site's ports, start its sample backend, and build its config."""
        folder.mkdir(parents=True, exist_ok=True)
        listeners = {key: self.ports.address() for key in ("listen", "peer_listen", "relay_listen", "admin_listen")}
        site = RunningSite(spec.name, folder, {"name": spec.name, **listeners, "backend": {"urls": list(spec.urls)}})
        self._stack.callback(site.kill)
        if not spec.urls:
            port = self.ports.take()
            site.backend = SampleBackend(spec.name, port, spec.backend, folder / "backend.log", len(self._sites))
            self._stack.callback(site.backend.kill)
            site.backend.start(wait=False)
            site.config["backend"] = {"urls": [site.backend.url], "concurrency": spec.backend.workers or None}
        if self._tls:
            site.config["tls"] = certs.issue(self.certs_folder, site.name).model_dump()
        site.config = merged(merged(site.config, self._config), spec.config)
        return site

    def _start_relays(self, rtt_ms: Sequence[Sequence[float]]) -> None:
        """Give each ordered pair of sites two delay relays: one for peer messages, one for relayed requests."""
        links = []
        unreachable = []
        for (row, origin), (column, target) in itertools.permutations(enumerate(self), 2):
            pair = origin.name, target.name
            round_trip = float(rtt_ms[row][column])
            if math.isinf(round_trip):
                unreachable.append(pair)
                round_trip = 0.0
            self._links[pair] = {f"{kind}_address": self.ports.address() for kind in ("peer", "relay")}
            for kind in ("peer", "relay"):
                links.append((self._links[pair][f"{kind}_address"], target.config[f"{kind}_listen"], round_trip / 2))
            origin.config = merged({"peers": {target.name: self._links[pair]}}, origin.config)
        self.relays = self._stack.enter_context(DelayRelays(links, self.folder / "relays.log"))
        for pair in unreachable:
            self.cut(*pair, both_ways=False)

    def _join_addresses(self, site: RunningSite) -> list[str]:
        """Choose the site's `join` list from the peers that it can reach, preferring those that start now."""
        started_first = sorted(self._specs, key=lambda spec: not spec.start)
        peers = [spec.name for spec in started_first if spec.name != site.name]
        seeds = [peer for peer in peers if (site.name, peer) not in self._cut][:JOIN_SEEDS]
        if self._links:
            return [self._links[site.name, seed]["peer_address"] for seed in seeds]
        return [self[seed].config["peer_listen"] for seed in seeds]

    def _start_sites(self) -> None:
        for spec, site in zip(self._specs, self, strict=True):
            site.configure({"join": site.config.get("join", self._join_addresses(site))})
            if not spec.urls:
                site.backend.wait_ready()
        started = [self[spec.name] for spec in self._specs if spec.start]
        for site in started:
            site.start(wait=False)
        if self._wait:
            for site in started:
                site.wait_ready()
            self.wait_joined()
