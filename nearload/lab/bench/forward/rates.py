"""Rates and added latency of the forwarder, beside other proxies in alternating runs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from statistics import median, stdev

from nearload.lab.bench import programs
from nearload.lab.bench.forward.contenders import Arena, Contender
from nearload.lab.bench.forward.wrk import Run, run_wrk

RIVALS: dict[str, programs.Proxy] = {"HAProxy": "haproxy", "nginx": "nginx", "Envoy": "envoy"}
FEW, MANY = 64, 1000  # connections
PAUSE_MS = 2  # between the requests of the one connection at light load
MEDIAN_MARGIN = 1.96 * math.sqrt(math.pi / 2)  # 95% confidence, in standard errors of the mean
MIN_ROUNDS_FOR_MARGIN = 5
Progress = Callable[[str], None]


class Way(StrEnum):
    LOCAL = "local"
    RELAYED = "relayed"


class Reply(StrEnum):
    SMALL = "small"
    LARGE = "large"


@dataclass
class Result:
    name: str
    runs: list[Run] = field(default_factory=list)
    cpu_s: float = 0.0

    @property
    def rate(self) -> float:
        return median(run.rate for run in self.runs)

    @property
    def cpu_us(self) -> float:
        """Processor time for each request, of all its processes."""
        return 1e6 * self.cpu_s / max(1, sum(run.requests for run in self.runs))

    def ratio_to(self, other: "Result") -> float:
        return median(self._ratios(other))

    def margin_to(self, other: "Result") -> float | None:
        """How far `ratio_to` may be off by chance. None after too few rounds to tell."""
        ratios = self._ratios(other)
        return MEDIAN_MARGIN * stdev(ratios) / math.sqrt(len(ratios)) if len(ratios) >= MIN_ROUNDS_FOR_MARGIN else None

    def _ratios(self, other: "Result") -> list[float]:
        """Taken round by round, so that a machine whose speed drifts affects both alike."""
        return [own.rate / max(its.rate, 1) for own, its in zip(self.runs, other.runs, strict=True)]


@dataclass(frozen=True)
class Scene:
    title: str
    results: list[Result]
    """The first is the one that the others are compared with."""


@dataclass(frozen=True)
class Bench:
    rounds: int
    seconds: int
    progress: Progress

    def rates(self, ways: Sequence[Way], replies: Sequence[Reply], connections: Sequence[int]) -> Iterator[Scene]:
        for way in ways:
            relayed = way is Way.RELAYED
            with Arena() as arena:
                ours = [arena.nearload("nearload", relayed)]
                if relayed:
                    ours.append(arena.nearload("nearload, mutual TLS", relayed, tls=True))
                for reply in replies:
                    contenders = [*_rivals(arena, relayed, large=reply is Reply.LARGE), *ours]
                    for count in connections:
                        title = f"{reply}, {way}, {count:,} connections"
                        yield self._alternate(arena, title, contenders, f"/{reply}", count)

    def routing(self) -> Iterator[Scene]:
        with Arena() as arena:
            modes = ("fractions", "adaptive")
            alone = [arena.nearload(mode, config={"routing": mode}) for mode in modes]
            yield self._alternate(arena, "routing, one site", alone)
            yield self._alternate(arena, "routing, 100 sites", [arena.crowded(mode, mode) for mode in modes])

    def steered(self, connections: Sequence[int]) -> Iterator[Scene]:
        with Arena() as arena:
            contenders = [
                arena.other("HAProxy", "haproxy"),
                arena.other("HAProxy, naming the client", "haproxy", fields=True),
                arena.steered("steered HAProxy"),
            ]
            for count in connections:
                scene = self._alternate(arena, f"steering, {count:,} connections", contenders, connections=count)
                yield scene
                yield Scene("the same runs, for equal work", scene.results[1:])

    def latency(self) -> Scene:
        with Arena() as arena:
            contenders = [arena.direct, *_rivals(arena), arena.nearload("nearload")]
            return self._alternate(arena, "light load", contenders, connections=1, pause_ms=PAUSE_MS)

    def _alternate(
        self,
        arena: Arena,
        title: str,
        contenders: Sequence[Contender],
        path: str = "/small",
        connections: int = FEW,
        pause_ms: int = 0,
    ) -> Scene:
        entries = [(contender, Result(contender.name)) for contender in contenders]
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
                result.runs.append(run_wrk(url, connections, self.seconds, arena.folder, arena.load_cpus, pause_ms))
                result.cpu_s += contender.cpu_s() - before_s
                contender.settle()
                contender.pause()
        return Scene(title, [result for _, result in entries])


def _rivals(arena: Arena, relayed: bool = False, large: bool = False) -> list[Contender]:
    return [arena.other(name, proxy, relayed, large) for name, proxy in RIVALS.items() if programs.find(proxy)]
