"""Rates and added latency of the forwarder, beside other proxies in alternating runs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from statistics import median, stdev

from nearload.lab.bench import programs
from nearload.lab.bench.forward.contenders import CONCURRENCY, Contender, ForwardTestbed
from nearload.lab.bench.forward.h2load import run_h2load
from nearload.lab.bench.forward.load_tools import ToolRun, run_wrk
from nearload.lab.rig.ports import HOST

OTHER_PROXIES: dict[str, programs.Proxy] = {"HAProxy": "haproxy", "nginx": "nginx", "Envoy": "envoy"}
FEW_CONNECTIONS, MANY_CONNECTIONS = 64, 1000  # connections
STREAMS_EACH = 8  # of an HTTP/2 connection, so that eight of them hold as many requests as FEW
SERVICES = 50
PAUSE_MS = 2  # between the requests of the one connection at light load
MEDIAN_MARGIN = 1.96 * math.sqrt(math.pi / 2)  # 95% confidence, in standard errors of the mean
MIN_ROUNDS_FOR_MARGIN = 5
Progress = Callable[[str], None]


class ForwardingPath(StrEnum):
    LOCAL = "local"
    RELAYED = "relayed"


class ResponseSize(StrEnum):
    SMALL = "small"
    LARGE = "large"


@dataclass
class ContenderRuns:
    name: str
    runs: list[ToolRun] = field(default_factory=list)
    cpu_s: float = 0.0

    @property
    def rate(self) -> float:
        return median(run.rate for run in self.runs)

    @property
    def cpu_us(self) -> float:
        """Processor time for each request, of all its processes."""
        return 1e6 * self.cpu_s / max(1, sum(run.requests for run in self.runs))

    def ratio_to(self, other: "ContenderRuns") -> float:
        return median(self._ratios(other))

    def margin_to(self, other: "ContenderRuns") -> float | None:
        """How far `ratio_to` may be off by chance. None after too few rounds to tell."""
        ratios = self._ratios(other)
        return MEDIAN_MARGIN * stdev(ratios) / math.sqrt(len(ratios)) if len(ratios) >= MIN_ROUNDS_FOR_MARGIN else None

    def _ratios(self, other: "ContenderRuns") -> list[float]:
        """Taken round by round, so that a machine whose speed drifts affects both alike."""
        return [own.rate / max(its.rate, 1) for own, its in zip(self.runs, other.runs, strict=True)]


@dataclass(frozen=True)
class RateTable:
    title: str
    results: list[ContenderRuns]
    """The first is the one that the others are compared with."""


@dataclass(frozen=True)
class RateBenchmark:
    rounds: int
    seconds: int
    progress: Progress

    def rates(
        self,
        ways: Sequence[ForwardingPath],
        replies: Sequence[ResponseSize],
        connections: Sequence[int],
        revision: str | None = None,
    ) -> Iterator[RateTable]:
        """`revision` is an earlier commit, which runs as one more contender."""
        for way in ways:
            relayed = way is ForwardingPath.RELAYED
            with ForwardTestbed() as testbed:
                ours = [testbed.nearload("nearload", relayed)]
                earlier = [testbed.nearload(f"nearload at {revision}", relayed, revision=revision)] if revision else []
                if relayed:
                    ours.append(testbed.nearload("nearload, mutual TLS", relayed, tls=True))
                for reply in replies:
                    contenders = [*_other_proxies(testbed, relayed, large=reply is ResponseSize.LARGE), *earlier, *ours]
                    for count in connections:
                        title = f"{reply}, {way}, {count:,} connections"
                        scene = self._alternate(testbed, title, contenders, f"/{reply}", count)
                        yield scene
                        if earlier:
                            yield RateTable("the same runs", scene.results[contenders.index(earlier[0]) :][:2])

    def http2(self) -> Iterator[RateTable]:
        """The proxies speak HTTP/1.1 to the backend. The bare server has none."""
        with ForwardTestbed() as testbed:
            contenders = [
                testbed.bare_h2("bare h2 server"),
                *_other_proxies(testbed, http2=True),
                testbed.nearload("nearload"),
            ]
            connections = FEW_CONNECTIONS // STREAMS_EACH
            title = f"HTTP/2, {connections} connections of {STREAMS_EACH} streams"
            yield self._alternate(testbed, title, contenders, connections=connections, streams=STREAMS_EACH)

    def routing(self) -> Iterator[RateTable]:
        with ForwardTestbed() as testbed:
            modes = ("fractions", "adaptive")
            alone = [testbed.nearload(mode, config={"routing": mode}) for mode in modes]
            yield self._alternate(testbed, "routing, one site", alone)
            yield self._alternate(testbed, "routing, 100 sites", [testbed.many_sites(mode, mode) for mode in modes])
            yield self._alternate(testbed, "matching services", [alone[0], _among_services(testbed)])

    def steered(self, connections: Sequence[int]) -> Iterator[RateTable]:
        with ForwardTestbed() as testbed:
            contenders = [
                testbed.other("HAProxy", "haproxy"),
                testbed.other("HAProxy, naming the client", "haproxy", fields=True),
                testbed.steered("steered HAProxy"),
            ]
            for count in connections:
                scene = self._alternate(testbed, f"steering, {count:,} connections", contenders, connections=count)
                yield scene
                yield RateTable("the same runs, for equal work", scene.results[1:])

    def latency(self) -> RateTable:
        with ForwardTestbed() as testbed:
            contenders = [testbed.direct, *_other_proxies(testbed), testbed.nearload("nearload")]
            return self._alternate(testbed, "light load", contenders, connections=1, pause_ms=PAUSE_MS)

    def _alternate(
        self,
        testbed: ForwardTestbed,
        title: str,
        contenders: Sequence[Contender],
        path: str = "/small",
        connections: int = FEW_CONNECTIONS,
        pause_ms: int = 0,
        streams: int = 0,
    ) -> RateTable:
        """With `streams` for each connection the load is HTTP/2."""
        entries = [(contender, ContenderRuns(contender.name)) for contender in contenders]
        for contender in contenders:
            contender.pause()
        for number in range(self.rounds):
            # Each round starts one further on, so nobody always runs after the same rival.
            first = number % len(entries)
            for contender, result in entries[first:] + entries[:first]:
                self.progress(f"{title}: round {number + 1} of {self.rounds}, {contender.name}")
                before_s = contender.cpu_s()
                url = contender.url + path
                contender.resume()
                result.runs.append(
                    run_h2load(url, connections, streams, self.seconds, testbed.folder, testbed.load_cpus)
                    if streams
                    else run_wrk(url, connections, self.seconds, testbed.folder, testbed.load_cpus, pause_ms)
                )
                result.cpu_s += contender.cpu_s() - before_s
                contender.settle()
                contender.pause()
        return RateTable(title, [result for _, result in entries])


def _among_services(testbed: ForwardTestbed) -> Contender:
    """The dearest case: all have the one host, so that the path must decide, and the last prefix is the request's."""
    backend = {"urls": [testbed.direct.url], "concurrency": CONCURRENCY}
    prefixes = [*(f"/small-{number}/" for number in range(SERVICES - 1)), "/small"]
    services = {f"s{n}": {"hosts": [HOST], "prefix": prefix, "backend": backend} for n, prefix in enumerate(prefixes)}
    return testbed.nearload(f"{SERVICES} services", config={"services": services})


def _other_proxies(
    testbed: ForwardTestbed, relayed: bool = False, large: bool = False, http2: bool = False
) -> list[Contender]:
    found = {name: proxy for name, proxy in OTHER_PROXIES.items() if programs.find(proxy)}
    return [testbed.other(name, proxy, relayed, large, http2=http2) for name, proxy in found.items()]
