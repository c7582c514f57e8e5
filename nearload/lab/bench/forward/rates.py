"""Measures the request rate and the added latency of nearload's forwarder, beside other proxies.

A machine's speed drifts, so the contenders take short turns, round after round, and are compared within each round.
Each public method of `RateBenchmark` is one part of `nearload bench forward`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from statistics import median, stdev

from nearload.lab.bench import programs
from nearload.lab.bench.forward.contenders import CONCURRENCY, Contender, ForwardTestbed
from nearload.lab.bench.forward.load_tools import ToolRun
from nearload.lab.rig.ports import HOST

OTHER_PROXIES: dict[str, programs.Proxy] = {"HAProxy": "haproxy", "nginx": "nginx", "Envoy": "envoy"}
FEW_CONNECTIONS, MANY_CONNECTIONS = 64, 1000
STREAMS_PER_CONNECTION = 8
SERVICES = 50
"""The services among which a request is matched, in the routing part."""
LIGHT_LOAD_PAUSE_MS = 2
MEDIAN_MARGIN = 1.96 * math.sqrt(math.pi / 2)
"""The 95% margin of a median, in standard errors of the mean, if the values are normally distributed."""
MIN_ROUNDS_FOR_MARGIN = 5


class ForwardingPath(StrEnum):
    """Whether a request passes through one proxy, or through two in a row."""

    LOCAL = "local"
    RELAYED = "relayed"


class ResponseSize(StrEnum):
    """The values are also the backend's paths."""

    SMALL = "small"
    LARGE = "large"


@dataclass
class ContenderRuns:
    """One contender's runs under one kind of load, one from each round."""

    name: str
    runs: list[ToolRun] = field(default_factory=list)
    cpu_s: float = 0.0

    @property
    def rate(self) -> float:
        return median(run.rate for run in self.runs)

    @property
    def cpu_us(self) -> float:
        """The processor time for one request, over all the contender's processes."""
        return 1e6 * self.cpu_s / max(1, sum(run.requests for run in self.runs))

    def ratio_to(self, other: "ContenderRuns") -> float:
        return median(self._ratios(other))

    def margin_to(self, other: "ContenderRuns") -> float | None:
        """The 95% margin of `ratio_to`, or None after too few rounds to tell."""
        ratios = self._ratios(other)
        return MEDIAN_MARGIN * stdev(ratios) / math.sqrt(len(ratios)) if len(ratios) >= MIN_ROUNDS_FOR_MARGIN else None

    def _ratios(self, other: "ContenderRuns") -> list[float]:
        """The ratio of the two rates in each round."""
        return [own.rate / max(its.rate, 1) for own, its in zip(self.runs, other.runs, strict=True)]


@dataclass(frozen=True)
class RateTable:
    """The runs of all contenders under one kind of load."""

    title: str
    results: list[ContenderRuns]
    """The first contender is the reference for the ratios of the others."""


@dataclass(frozen=True)
class RateBenchmark:
    """Gives each contender `rounds` runs of `seconds` each. `progress` is told what is running."""

    rounds: int
    seconds: int
    progress: Callable[[str], None]

    def rates(
        self,
        paths: Sequence[ForwardingPath],
        sizes: Sequence[ResponseSize],
        connections: Sequence[int],
        revision: str | None = None,
    ) -> Iterator[RateTable]:
        """HTTP/1.1, in every combination of the arguments. `revision` adds an earlier commit as a contender."""
        for path in paths:
            relayed = path is ForwardingPath.RELAYED
            with ForwardTestbed() as testbed:
                ours = [testbed.nearload("nearload", relayed)]
                earlier = [testbed.nearload(f"nearload at {revision}", relayed, revision=revision)] if revision else []
                if relayed:
                    ours.append(testbed.nearload("nearload, mutual TLS", relayed, tls=True))
                for size in sizes:
                    contenders = [*_other_proxies(testbed, relayed, large=size is ResponseSize.LARGE), *earlier, *ours]
                    for count in connections:
                        title = f"{size}, {path}, {count:,} connections"
                        table = self._alternate(testbed, title, contenders, f"/{size}", count)
                        yield table
                        if earlier:  # a second table, of this version against the earlier one
                            yield RateTable("the same runs", table.results[contenders.index(earlier[0]) :][:2])

    def http2(self) -> Iterator[RateTable]:
        """HTTP/2 clients. The proxies speak HTTP/1.1 to the backend, and the bare h2 server responds by itself."""
        with ForwardTestbed() as testbed:
            contenders = [
                testbed.bare_h2("bare h2 server"),
                *_other_proxies(testbed, http2=True),
                testbed.nearload("nearload"),
            ]
            connections = FEW_CONNECTIONS // STREAMS_PER_CONNECTION
            title = f"HTTP/2, {connections} connections of {STREAMS_PER_CONNECTION} streams"
            yield self._alternate(testbed, title, contenders, connections=connections, streams=STREAMS_PER_CONNECTION)

    def routing(self) -> Iterator[RateTable]:
        """What it costs nearload to choose among sites, and among services."""
        with ForwardTestbed() as testbed:
            modes = ("fractions", "adaptive")
            alone = [testbed.nearload(mode, config={"routing": mode}) for mode in modes]
            yield self._alternate(testbed, "routing, one site", alone)
            yield self._alternate(testbed, "routing, 100 sites", [testbed.many_sites(mode) for mode in modes])
            yield self._alternate(testbed, "matching services", [alone[0], _among_services(testbed)])

    def steered(self, connections: Sequence[int]) -> Iterator[RateTable]:
        """What steering costs HAProxy, beside plain HAProxy with and without the same forwarding headers."""
        with ForwardTestbed() as testbed:
            contenders = [
                testbed.other_proxy("HAProxy", "haproxy"),
                testbed.other_proxy("HAProxy, naming the client", "haproxy", forwarding_headers=True),
                testbed.steered("steered HAProxy"),
            ]
            for count in connections:
                table = self._alternate(testbed, f"steering, {count:,} connections", contenders, connections=count)
                yield table
                yield RateTable("the same runs, for equal work", table.results[1:])

    def latency(self) -> RateTable:
        """The latency on one connection at light load. The first contender is the backend with no proxy."""
        with ForwardTestbed() as testbed:
            contenders = [testbed.direct, *_other_proxies(testbed), testbed.nearload("nearload")]
            return self._alternate(testbed, "light load", contenders, connections=1, pause_ms=LIGHT_LOAD_PAUSE_MS)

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
        """Load the contenders in turn, with the others paused. With `streams` per connection, the load is HTTP/2."""
        entries = [(contender, ContenderRuns(contender.name)) for contender in contenders]
        for contender in contenders:
            contender.pause()
        for number in range(self.rounds):
            # Each round starts with the next contender, so that none always runs first.
            first = number % len(entries)
            for contender, result in entries[first:] + entries[:first]:
                self.progress(f"{title}: round {number + 1} of {self.rounds}, {contender.name}")
                before_s = contender.cpu_s()
                url = contender.url + path
                contender.resume()
                if streams:
                    result.runs.append(testbed.load.h2load(url, connections, streams, self.seconds))
                else:
                    result.runs.append(testbed.load.wrk(url, connections, self.seconds, pause_ms))
                result.cpu_s += contender.cpu_s() - before_s
                contender.settle()
                contender.pause()
        return RateTable(title, [result for _, result in entries])


def _among_services(testbed: ForwardTestbed) -> Contender:
    """The worst case for matching: all services have the same host, and the request's prefix is the last."""
    backend = {"urls": [testbed.direct.url], "concurrency": CONCURRENCY}
    prefixes = [*(f"/small-{number}/" for number in range(SERVICES - 1)), "/small"]
    services = {f"s{n}": {"hosts": [HOST], "prefix": prefix, "backend": backend} for n, prefix in enumerate(prefixes)}
    return testbed.nearload(f"{SERVICES} services", config={"services": services})


def _other_proxies(
    testbed: ForwardTestbed, relayed: bool = False, large: bool = False, http2: bool = False
) -> list[Contender]:
    """Start those of the other proxies that are installed."""
    found = {name: proxy for name, proxy in OTHER_PROXIES.items() if programs.find(proxy)}
    return [testbed.other_proxy(name, proxy, relayed, large, http2=http2) for name, proxy in found.items()]
