"""The demo: the same requests through a real cluster in each routing mode, and kept local."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.ports import Ports
from nearload.lab.rig.services import SampleBackend
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Arrival, Load, Phase, RequestRecord, schedule
from node.admin.schema import Status

LOCAL = "kept local"
BACKEND = BackendSettings(workers=8, work_ms=100, distribution="exponential")
CAPACITY_PER_S = BACKEND.workers * 1000 / BACKEND.work_ms
CALM_USE, HOT_USE = 0.45, 1.6
SCRIPT_S = 24.0
FRAME_S = 0.5


@dataclass(frozen=True)
class Act:
    start_s: float
    end_s: float
    hot: str | None

    def rate(self, site: str) -> float:
        return CAPACITY_PER_S * (HOT_USE if site == self.hot else CALM_USE)


@dataclass(frozen=True)
class DemoScript:
    names: Sequence[str]
    rtt_ms: Sequence[Sequence[float]]
    seconds: float
    seed: int

    @property
    def acts(self) -> list[Act]:
        """Calm, then the first site hot, then the one farthest from it, then calm. A long run repeats this."""
        distances = [ms if math.isfinite(ms) else -1.0 for ms in self.rtt_ms[0]]
        farthest = max(range(1, len(self.names)), key=distances.__getitem__)
        script = [(0, 1, None), (1, 4, self.names[0]), (4, 7, self.names[farthest]), (7, 8, None)]
        repeats = max(1, int(self.seconds / SCRIPT_S))
        eighth_s = self.seconds / repeats / 8
        return [
            Act((8 * repeat + start) * eighth_s, (8 * repeat + end) * eighth_s, hot)
            for repeat in range(repeats)
            for start, end, hot in script
        ]

    @property
    def specs(self) -> list[SiteSpec]:
        """A forbidden pair becomes a deny list."""
        denied = ([name for name, ms in zip(self.names, row, strict=True) if math.isinf(ms)] for row in self.rtt_ms)
        return [
            SiteSpec(name, BACKEND, config={"trust": {"send_deny": deny}})
            for name, deny in zip(self.names, denied, strict=True)
        ]

    @property
    def link_rtt_ms(self) -> list[list[float]]:
        """A forbidden pair still gossips, over a link as long as the longest."""
        longest = max(ms for row in self.rtt_ms for ms in row if math.isfinite(ms))
        return [[min(ms, longest) for ms in row] for row in self.rtt_ms]

    def arrivals(self, urls: Sequence[str]) -> list[Arrival]:
        phases = [
            Phase(act.end_s - act.start_s, {url: act.rate(name) for name, url in zip(self.names, urls, strict=True)})
            for act in self.acts
        ]
        return schedule(phases, seed=self.seed, work_ms=BACKEND.work_ms, distribution=BACKEND.distribution)


@dataclass(frozen=True)
class Frame:
    """A moment of one mode's run."""

    routing: str
    elapsed_s: float
    statuses: Sequence[Status]
    records: Sequence[RequestRecord]
    local_records: Sequence[RequestRecord]


def run_demo(
    scene: DemoScript, routings: Sequence[str], tell: Callable[[str], None], show: Callable[[Frame], None]
) -> dict[str, list[RequestRecord]]:
    """The records of each mode, and of `LOCAL`, which runs beside the first on backends of its own."""
    results: dict[str, list[RequestRecord]] = {}
    with _local_load(scene) as local, ExitStack() as local_run:
        for routing in routings:
            tell(f'Starting {len(scene.names)} daemons with routing = "{routing}"')
            with Cluster(scene.specs, rtt_ms=scene.link_rtt_ms, config={"routing": routing}) as cluster:
                tell(f"Status page: {cluster[scene.names[0]].admin_url}/")
                if not results:
                    local_run.enter_context(local)
                with Load(scene.arrivals([site.url for site in cluster])) as load:
                    while not load.done:
                        with suppress(TimeoutError):  # on a starved machine a frame is skipped
                            statuses = [site.status() for site in cluster]
                            show(Frame(routing, load.elapsed_s, statuses, load.records, local.records))
                        time.sleep(FRAME_S)
                    results[routing] = load.wait()
        return {LOCAL: local.wait(), **results}


@contextmanager
def _local_load(scene: DemoScript) -> Iterator[Load]:
    """The scene's requests, aimed straight at each site's backend, with no daemon in the way."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nearload-")))
        ports = stack.enter_context(Ports())
        backends = [SampleBackend(name, ports.take(), BACKEND, folder / "backends.log") for name in scene.names]
        for backend in backends:
            stack.callback(backend.kill)
            backend.start(wait=False)
        for backend in backends:
            backend.wait_ready()
        yield Load(scene.arrivals([backend.url for backend in backends]))
