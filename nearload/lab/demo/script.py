"""What the demo does: it sends the same requests through a real cluster in each routing mode, and to a baseline.

The baseline keeps every request local: it goes straight to a backend of its own site, with no daemon in the way.
`cli/demo.py` calls `run_demo`, and shows its frames with `view.py`.
"""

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

LOCAL = "kept local"  # the label of the baseline
BACKEND = BackendSettings(workers=8, work_ms=100, distribution="exponential")
CAPACITY_PER_S = BACKEND.workers * 1000 / BACKEND.work_ms
NORMAL_UTILISATION = 0.45  # a site's own demand over its capacity
HOT_UTILISATION = 1.6
SCRIPT_S = 24.0  # the default length of one pass through the phases
FRAME_S = 0.5


@dataclass(frozen=True)
class DemoPhase:
    """A period of steady demand. `hot` names the site whose users ask for more than its capacity, if any."""

    start_s: float
    end_s: float
    hot: str | None

    def rate(self, site: str) -> float:
        return CAPACITY_PER_S * (HOT_UTILISATION if site == self.hot else NORMAL_UTILISATION)


@dataclass(frozen=True)
class DemoScript:
    """The sites of a demo and the load on them. An infinite entry in `rtt_ms` forbids requests in that direction."""

    names: Sequence[str]
    rtt_ms: Sequence[Sequence[float]]
    seconds: float
    seed: int

    @property
    def phases(self) -> list[DemoPhase]:
        """No site is hot, then the first is, then the one farthest from it, then none. A long run repeats this."""
        distances = [ms if math.isfinite(ms) else -1.0 for ms in self.rtt_ms[0]]
        farthest = max(range(1, len(self.names)), key=distances.__getitem__)
        eighths = [(0, 1, None), (1, 4, self.names[0]), (4, 7, self.names[farthest]), (7, 8, None)]
        repeats = max(1, int(self.seconds / SCRIPT_S))
        eighth_s = self.seconds / repeats / 8
        return [
            DemoPhase((8 * repeat + start) * eighth_s, (8 * repeat + end) * eighth_s, hot)
            for repeat in range(repeats)
            for start, end, hot in eighths
        ]

    @property
    def specs(self) -> list[SiteSpec]:
        """The sites to start. A forbidden direction becomes an entry in the sender's deny list."""
        denied = ([name for name, ms in zip(self.names, row, strict=True) if math.isinf(ms)] for row in self.rtt_ms)
        return [
            SiteSpec(name, BACKEND, config={"trust": {"send_deny": deny}})
            for name, deny in zip(self.names, denied, strict=True)
        ]

    @property
    def link_rtt_ms(self) -> list[list[float]]:
        """The round trips to emulate. A forbidden pair must still gossip, so it gets the longest finite one."""
        longest = max(ms for row in self.rtt_ms for ms in row if math.isfinite(ms))
        return [[min(ms, longest) for ms in row] for row in self.rtt_ms]

    def arrivals(self, urls: Sequence[str]) -> list[Arrival]:
        """Schedule the requests to each site's URL. Their times and work are the same at every call."""
        load = []
        for phase in self.phases:
            rates = {url: phase.rate(name) for name, url in zip(self.names, urls, strict=True)}
            load.append(Phase(phase.end_s - phase.start_s, rates))
        return schedule(load, seed=self.seed, work_ms=BACKEND.work_ms, distribution=BACKEND.distribution)


@dataclass(frozen=True)
class DemoFrame:
    """A snapshot during one mode's run: each daemon's status, and the requests that have ended so far."""

    routing: str
    elapsed_s: float
    statuses: Sequence[Status]
    records: Sequence[RequestRecord]
    local_records: Sequence[RequestRecord]


def run_demo(
    script: DemoScript, routings: Sequence[str], announce: Callable[[str], None], show: Callable[[DemoFrame], None]
) -> dict[str, list[RequestRecord]]:
    """Run a fresh cluster for each routing mode. Return the request records by mode, with the baseline as `LOCAL`."""
    results: dict[str, list[RequestRecord]] = {}
    with _local_load(script) as local, ExitStack() as local_run:
        for routing in routings:
            announce(f'Starting {len(script.names)} daemons with routing = "{routing}"')
            with Cluster(script.specs, rtt_ms=script.link_rtt_ms, config={"routing": routing}) as cluster:
                announce(f"Status page: {cluster[script.names[0]].admin_url}/")
                if not results:  # the baseline starts together with the first mode
                    local_run.enter_context(local)
                with Load(script.arrivals([site.url for site in cluster])) as load:
                    while not load.done:
                        with suppress(TimeoutError):  # on a starved machine a frame is skipped
                            statuses = [site.status() for site in cluster]
                            show(DemoFrame(routing, load.elapsed_s, statuses, load.records, local.records))
                        time.sleep(FRAME_S)
                    results[routing] = load.wait()
        return {LOCAL: local.wait(), **results}


@contextmanager
def _local_load(script: DemoScript) -> Iterator[Load]:
    """Start a second set of backends, and yield the baseline's load on them, not yet started."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nearload-")))
        ports = stack.enter_context(Ports())
        backends = [SampleBackend(name, ports.take(), BACKEND, folder / "backends.log") for name in script.names]
        for backend in backends:
            stack.callback(backend.kill)
            backend.start(wait=False)
        for backend in backends:
            backend.wait_ready()
        yield Load(script.arrivals([backend.url for backend in backends]))
