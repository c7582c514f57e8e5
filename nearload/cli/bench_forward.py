"""`nearload bench forward`: runs the benchmarks of `lab/bench/forward`, and prints a table for each."""

from collections.abc import Iterable
from enum import StrEnum
from statistics import median
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table

from nearload.lab.bench import programs
from nearload.lab.bench.forward import memory, rates
from nearload.lab.bench.forward.rates import ForwardingPath, RateTable, ResponseSize
from nearload.reports.terminal import figure, table


class BenchPart(StrEnum):
    """The values of `--only`."""

    RATES = "rates"
    HTTP2 = "http2"
    ROUTING = "routing"
    STEERED = "steered"
    LATENCY = "latency"
    MEMORY = "memory"
    STREAMS = "streams"


def command(
    only: Annotated[list[BenchPart] | None, typer.Option(help="Run just this part; repeat it for several.")] = None,
    way: Annotated[list[ForwardingPath] | None, typer.Option(help="For rates: one proxy, or two in a row.")] = None,
    reply: Annotated[list[ResponseSize] | None, typer.Option(help="For rates: only 100 bytes, or only 1 MiB.")] = None,
    connections: Annotated[
        list[int] | None,
        typer.Option(min=1, max=rates.MANY_CONNECTIONS, help="For rates and steered; by default 64 and 1,000."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="REVISION", help="For rates: also run this git revision of nearload.")
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Runs of each contender in each table.")] = 3,
    seconds: Annotated[int, typer.Option(min=1, max=600, help="The length of one run.")] = 2,
    requests: Annotated[int, typer.Option(min=1, max=100_000_000, help="For memory: the requests.")] = 1_000_000,
    transfer_mib: Annotated[int, typer.Option(min=1, max=100_000, help="For memory: each transfer's size.")] = 1024,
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
    console.print(", ".join(f"{name} {programs.version(proxy)}" for name, proxy in rates.OTHER_PROXIES.items()))
    with Console(stderr=True).status("") as status:
        bench = rates.RateBenchmark(rounds, seconds, status.update)
        counts = connections or (rates.FEW_CONNECTIONS, rates.MANY_CONNECTIONS)
        for part, tables in (  # generators, which run nothing until they are iterated
            (BenchPart.RATES, bench.rates(way or list(ForwardingPath), reply or list(ResponseSize), counts, against)),
            (BenchPart.HTTP2, bench.http2()),
            (BenchPart.ROUTING, bench.routing()),
            (BenchPart.STEERED, bench.steered(counts)),
        ):
            for measured in tables if part in parts else ():
                console.print("", _rate_table(measured))
        if BenchPart.LATENCY in parts:
            console.print("", _latency_table(bench.latency()))
        if BenchPart.MEMORY in parts:
            console.print("", _memory_table(memory.measure_memory(requests, transfer_mib, status.update)))
        if BenchPart.STREAMS in parts:
            console.print("", _memory_table(memory.measure_streams(status.update)))


def _rate_table(measured: RateTable) -> Table:
    first = measured.results[0]
    rows = table(measured.title, "requests/s", "least", "most", f"× {first.name}", "CPU µs", "p99 ms", "errors")
    for result in measured.results:
        run_rates = [run.rate for run in result.runs]
        margin = result.margin_to(first)
        rows.add_row(
            result.name,
            *map(figure, (result.rate, min(run_rates), max(run_rates))),
            f"{result.ratio_to(first):.2f}" + (f" ± {margin:.2f}" if margin else ""),
            figure(result.cpu_us),
            figure(median(run.p99_ms for run in result.runs)),
            str(sum(run.errors for run in result.runs)),
        )
    return rows


def _latency_table(measured: RateTable) -> Table:
    rows = table(measured.title, "median ms", "added ms", "p99 ms", "errors")
    medians = [median(run.median_ms for run in result.runs) for result in measured.results]
    for result, median_ms in zip(measured.results, medians, strict=True):
        times_ms = median_ms, median_ms - medians[0], median(run.p99_ms for run in result.runs)
        rows.add_row(result.name, *(f"{each:.3f}" for each in times_ms), str(sum(run.errors for run in result.runs)))
    return rows


def _memory_table(usages: Iterable[memory.MemoryUsage]) -> Table:
    rows = table("one daemon, after", "resident MiB", "peak MiB")
    for usage in usages:
        rows.add_row(usage.what, f"{usage.resident_mib:.1f}", f"{usage.peak_mib:.1f}")
    return rows
