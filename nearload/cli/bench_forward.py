"""`nearload bench forward`."""

from collections.abc import Iterable
from enum import StrEnum
from statistics import median
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table

from nearload.lab.bench import programs
from nearload.lab.bench.forward.memory import MemoryUsage, measure_memory
from nearload.lab.bench.forward.rates import (
    FEW_CONNECTIONS,
    MANY_CONNECTIONS,
    OTHER_PROXIES,
    ForwardingPath,
    RateBenchmark,
    RateTable,
    ResponseSize,
)
from nearload.lab.bench.forward.streams import measure_streams
from nearload.reports.terminal import figure, table


class BenchPart(StrEnum):
    RATES = "rates"
    HTTP2 = "http2"
    ROUTING = "routing"
    STEERED = "steered"
    LATENCY = "latency"
    MEMORY = "memory"
    STREAMS = "streams"


def command(
    only: Annotated[list[BenchPart] | None, typer.Option(help="Run just this part; repeat it for several.")] = None,
    way: Annotated[list[ForwardingPath] | None, typer.Option(help="Of the rates, only these.")] = None,
    reply: Annotated[
        list[ResponseSize] | None, typer.Option(help="Of the rates, only 100 bytes or only 1 MiB.")
    ] = None,
    connections: Annotated[
        list[int] | None,
        typer.Option(min=1, max=MANY_CONNECTIONS, help="Of rates and steered; by default 64 and 1,000."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="REVISION", help="Of the rates, also run this git revision of nearload.")
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Runs of each contender in each scene.")] = 3,
    seconds: Annotated[int, typer.Option(min=1, max=600, help="The length of one run.")] = 2,
    requests: Annotated[int, typer.Option(min=1, max=100_000_000, help="Requests of the memory part.")] = 1_000_000,
    transfer_mib: Annotated[int, typer.Option(min=1, max=100_000, help="Transfers of the memory part.")] = 1024,
) -> None:
    """Load nearload, HAProxy, nginx and Envoy with wrk and h2load on this machine: rates, latency and memory."""
    parts = only or list(BenchPart)
    programs.require("wrk")
    programs.require("nginx")  # the backend
    if BenchPart.STEERED in parts:
        programs.require("haproxy")
    if BenchPart.HTTP2 in parts or BenchPart.STREAMS in parts:
        programs.require("h2load")
    console = Console(width=130, highlight=False)
    found = {
        name: programs.version(each) if programs.find(each) else "not installed" for name, each in OTHER_PROXIES.items()
    }
    console.print(", ".join(f"{name} {version}" for name, version in found.items()))
    with Console(stderr=True).status("") as status:
        bench = RateBenchmark(rounds, seconds, status.update)
        counts = connections or (FEW_CONNECTIONS, MANY_CONNECTIONS)
        for part, scenes in (
            (BenchPart.RATES, bench.rates(way or list(ForwardingPath), reply or list(ResponseSize), counts, against)),
            (BenchPart.HTTP2, bench.http2()),
            (BenchPart.ROUTING, bench.routing()),
            (BenchPart.STEERED, bench.steered(counts)),
        ):
            for scene in scenes if part in parts else ():
                console.print("", _rate_table(scene))
        if BenchPart.LATENCY in parts:
            console.print("", _latency_table(bench.latency()))
        if BenchPart.MEMORY in parts:
            console.print("", _memory_table(measure_memory(requests, transfer_mib, status.update)))
        if BenchPart.STREAMS in parts:
            console.print("", _memory_table(measure_streams(status.update)))


def _rate_table(scene: RateTable) -> Table:
    first = scene.results[0]
    made = table(scene.title, "requests/s", "least", "most", f"× {first.name}", "CPU µs", "p99 ms", "errors")
    for result in scene.results:
        rates, margin = [run.rate for run in result.runs], result.margin_to(first)
        made.add_row(
            result.name,
            *map(figure, (result.rate, min(rates), max(rates))),
            f"{result.ratio_to(first):.2f}" + (f" ± {margin:.2f}" if margin else ""),
            figure(result.cpu_us),
            figure(median(run.p99_ms for run in result.runs)),
            str(sum(run.errors for run in result.runs)),
        )
    return made


def _latency_table(scene: RateTable) -> Table:
    made = table(scene.title, "median ms", "added ms", "p99 ms", "errors")
    medians = [median(run.median_ms for run in result.runs) for result in scene.results]
    for result, median_ms in zip(scene.results, medians, strict=True):
        times_ms = median_ms, median_ms - medians[0], median(run.p99_ms for run in result.runs)
        made.add_row(result.name, *(f"{each:.3f}" for each in times_ms), str(sum(run.errors for run in result.runs)))
    return made


def _memory_table(readings: Iterable[MemoryUsage]) -> Table:
    made = table("one daemon, after", "resident MiB", "peak MiB")
    for reading in readings:
        made.add_row(reading.what, f"{reading.resident_mib:.1f}", f"{reading.peak_mib:.1f}")
    return made
