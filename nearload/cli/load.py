"""`nearload load`: checks the options, runs the load generator (`lab/traffic/load.py`), and prints a summary."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from nearload.lab.traffic.load import (
    DEFAULT_TIMEOUT_S,
    NOTABLE_LAG_MS,
    Load,
    LoadSummary,
    Phase,
    RequestRecord,
    schedule,
    summarise,
)
from nearload.lab.traffic.workload import MAX_WORK_MS, Distribution, Pattern
from nearload.reports.terminal import figure, percent, plain, table
from nearload.results import write_csv
from node.errors import UserError

DEFAULT_RATE, DEFAULT_SECONDS = 10.0, 10.0
MAX_SECONDS = 7 * 24 * 3600
EXIT_INTERRUPTED = 130  # as a shell reports a command that SIGINT ended
_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")  # the syntax of methods and header names (RFC 9110, section 5.6.2)


def command(
    urls: Annotated[list[str], typer.Argument(metavar="URL...", help="Where to send requests.")],
    rate: Annotated[float | None, typer.Option(help="Requests per second to each URL.", show_default="10")] = None,
    seconds: Annotated[float | None, typer.Option(help="For how long.", show_default="10")] = None,
    phase: Annotated[
        list[str] | None,
        typer.Option(metavar="SECONDS:RATE,...", help="Instead: a phase, with a rate for each URL. Repeat it."),
    ] = None,
    method: Annotated[str, typer.Option(help="The HTTP method.")] = "GET",
    header: Annotated[list[str] | None, typer.Option(metavar="'NAME: VALUE'", help="A header to add.")] = None,
    body: Annotated[str, typer.Option(help="The body of each request.")] = "",
    work_ms: Annotated[float | None, typer.Option(help="Ask the sample backend for this mean work.")] = None,
    distribution: Annotated[Distribution, typer.Option(help="How that work varies.")] = Distribution.CONSTANT,
    pattern: Annotated[Pattern, typer.Option(help="How the requests arrive.")] = Pattern.POISSON,
    even: Annotated[bool, typer.Option("--even", help="Space requests evenly, not as a Poisson stream.")] = False,
    seed: Annotated[int, typer.Option(help="The same seed gives the same requests.")] = 0,
    timeout: Annotated[float, typer.Option(help="Seconds after which a request has failed.")] = DEFAULT_TIMEOUT_S,
    records: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a CSV row for each request.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Send open-loop HTTP load and report its latency. Exits with 1 if a request failed."""
    if phase and (rate is not None or seconds is not None):
        raise UserError("give --phase, or --rate and --seconds, not both")
    if len(set(urls)) < len(urls):
        raise UserError("a URL is given twice")
    if not _TOKEN.fullmatch(method):
        raise UserError(f"--method: {method!r} is not an HTTP method")
    if work_ms is not None and not 0 <= work_ms <= MAX_WORK_MS:
        raise UserError(f"--work-ms is from 0 to {MAX_WORK_MS:.0f}")
    if work_ms is None and distribution != Distribution.CONSTANT:
        raise UserError("--distribution needs --work-ms")
    if even and pattern != Pattern.POISSON:
        raise UserError("give --even or --pattern, not both")
    if not 0 < timeout < math.inf:
        raise UserError("--timeout is a number of seconds above 0")
    steady = (DEFAULT_SECONDS if seconds is None else seconds, [DEFAULT_RATE if rate is None else rate])
    phases = [_parse_phase(text, urls) for text in phase or ()] or [_phase(*steady, urls, "--rate and --seconds")]
    try:
        arrivals = schedule(
            phases,
            seed=seed,
            work_ms=work_ms,
            distribution=distribution,
            method=method,
            poisson=not even,
            pattern=pattern,
            headers=dict(map(_parse_header, header or ())),
            body=body.encode(errors="surrogateescape"),
        )
        load = Load(arrivals, timeout)
    except ValueError as error:
        raise UserError(str(error)) from None
    if records:
        _check_writable(records)
    ended, interrupted = _run(load)
    if records:
        _write_records(ended, records)
    total = summarise(ended)
    by_url = {url: summarise(record for record in ended if record.arrival.url == url) for url in urls}
    if as_json:
        each = {url: dataclasses.asdict(summary) for url, summary in by_url.items()}
        print(json.dumps({**dataclasses.asdict(total), "urls": each}, indent=2))
    else:
        _print_summary(total, by_url)
    raise typer.Exit(EXIT_INTERRUPTED if interrupted else int(total.failed > 0))


def _run(load: Load) -> tuple[list[RequestRecord], bool]:
    """Return the records, and whether Ctrl-C ended the run. Requests that were still open then are left out."""
    try:
        with load:
            return load.wait(), False
    except KeyboardInterrupt:
        return [record for record in load.wait() if record.error != "abandoned"], True


def _parse_phase(text: str, urls: Sequence[str]) -> Phase:
    seconds, _, rates = text.partition(":")
    try:
        return _phase(float(seconds), [float(rate) for rate in rates.split(",")], urls, f"--phase {text!r}")
    except ValueError:
        raise UserError(f"--phase {text!r}: write SECONDS:RATE,RATE,... such as 10:50,200") from None


def _phase(seconds: float, rates: list[float], urls: Sequence[str], option: str) -> Phase:
    """Check one phase. A single rate applies to every URL. `option` is what an error message names."""
    if len(rates) not in (1, len(urls)):
        raise UserError(f"{option}: {len(rates)} rates for {len(urls)} URLs; give one for each, or one for all")
    if not (0 < seconds <= MAX_SECONDS and all(0 <= rate < math.inf for rate in rates)):
        raise UserError(f"{option}: seconds are above 0 and at most {MAX_SECONDS:,}, and rates are 0 or more")
    return Phase(seconds, dict(zip(urls, rates * (len(urls) // len(rates)), strict=True)))


def _parse_header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not (colon and _TOKEN.fullmatch(name) and value.isprintable()):
        raise UserError(f"--header {text!r}: write 'Name: value', on one line")
    if name.lower() in ("content-length", "transfer-encoding"):
        raise UserError(f"--header {text!r}: the length comes from --body")
    return name, value.strip()


def _check_writable(path: Path) -> None:
    """Fail before the run, since failing after it would lose its records."""
    if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK | os.X_OK):
        raise UserError(f"--records: {path} is not a file in a folder that can be written")


def _write_records(records: Sequence[RequestRecord], path: Path) -> None:
    rows = (
        (round(r.at_s, 4), r.arrival.url, r.arrival.id, round(r.latency_ms, 3), r.status, r.error, r.site)
        for r in records
    )
    write_csv(path, ("at_s", "url", "id", "latency_ms", "status", "error", "site"), rows)


def _print_summary(total: LoadSummary, by_url: dict[str, LoadSummary]) -> None:
    console = Console(highlight=False)
    rows = table("URL", "requests", "failed", "mean ms", "p50 ms", "p99 ms", "max ms")
    for label, summary in {**by_url, **({"all": total} if len(by_url) > 1 else {})}.items():
        latencies = map(figure, (summary.mean_ms, summary.p50_ms, summary.p99_ms, summary.max_ms))
        rows.add_row(plain(label), f"{summary.requests:,}", f"{summary.failed:,}", *latencies)
    console.print(rows)
    if total.shares:
        console.print(plain("served by: " + ", ".join(f"{site} {percent(n)}" for site, n in total.shares.items())))
    if total.failures:
        console.print(plain("failures: " + ", ".join(f"{cause} × {n:,}" for cause, n in total.failures.items())))
    if (total.lag_p99_ms or 0) > NOTABLE_LAG_MS:
        console.print(f"The generator ran {figure(total.lag_p99_ms)} ms late at p99; the latencies include that.")
