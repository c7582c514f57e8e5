"""What `nearload demo` prints: an introduction, a live view of each frame, and a final comparison of the modes."""

from collections.abc import Iterator, Mapping, Sequence

from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.text import Text

from nearload.lab.demo.script import (
    BACKEND,
    CAPACITY_PER_S,
    HOT_UTILISATION,
    LOCAL,
    NORMAL_UTILISATION,
    DemoFrame,
    DemoScript,
)
from nearload.lab.traffic.load import NOTABLE_LAG_MS, RequestRecord, summarise
from nearload.reports.status_view import share_text, utilisation_text
from nearload.reports.terminal import figure, percent, plain, table
from node.admin.schema import Status

RECENT_S = 2.0  # the window of the running mean latency
MAX_HEADER_WIDTH = 50  # characters of site names that leave a matrix within 80 columns


def _labels(script: DemoScript) -> tuple[list[str], list[str]]:
    """Return labels for a matrix's rows and for its columns. Columns are numbered if the names would not fit."""
    if sum(len(name) + 2 for name in script.names) <= MAX_HEADER_WIDTH:
        return list(script.names), list(script.names)
    numbers = [str(number) for number in range(1, len(script.names) + 1)]
    return [f"{number} {name}" for number, name in zip(numbers, script.names, strict=True)], numbers


def introduction(script: DemoScript) -> Iterator[RenderableType]:
    yield (
        f"{len(script.names)} sites on this machine, each a daemon and a backend with {BACKEND.workers} workers and "
        f"{BACKEND.work_ms:.0f} ms of work ({CAPACITY_PER_S:.0f} requests/s). Demand is "
        f"{NORMAL_UTILISATION:.0%} of that, and {HOT_UTILISATION:.0%} at a hot site. "
        "Proxies add these round trips, which the daemons measure:\n"
    )
    rows, columns = _labels(script)
    distances = table("ms", *columns)
    for name, row in zip(rows, script.rtt_ms, strict=True):
        distances.add_row(plain(name), *(f"{ms:.0f}" for ms in row))
    yield distances
    yield ""


def _hot_site(script: DemoScript, elapsed_s: float) -> str | None:
    return next((phase.hot for phase in script.phases if elapsed_s < phase.end_s), None)


def _title(hot: str | None) -> str:
    return f"{hot} is hot" if hot else "calm"


def _shares(status: Status) -> dict[str, float]:
    """Return where a site's requests go. Adaptive routing departs from the plan, so its measured shares are used."""
    return (status["routing"] == "adaptive" and status["actual_fractions"]) or status["fractions"]


def _recent_mean(records: Sequence[RequestRecord], now_s: float) -> str:
    """Format the mean latency of the requests that ended just before `now_s`. The baseline may have later ones."""
    ended = [record for record in records if now_s - RECENT_S < record.at_s + record.latency_ms / 1000 <= now_s]
    return f"{figure(summarise(ended).mean_ms)} ms"


def _latencies(frame: DemoFrame) -> str:
    balanced = _recent_mean(frame.records, frame.elapsed_s)
    local = _recent_mean(frame.local_records, frame.elapsed_s)
    return f"mean {balanced}, {LOCAL} {local}"


def screen(script: DemoScript, frame: DemoFrame) -> RenderableType:
    """Draw a frame for a terminal: a matrix of the share of requests that each site sends to each other."""
    hot = _hot_site(script, frame.elapsed_s)
    rows, columns = _labels(script)
    matrix = table("from \\ to", *columns, "demand/s", "util")
    for label, status in zip(rows, frame.statuses, strict=True):
        name = status["name"]
        shares = _shares(status)
        own = next(member for member in status["members"] if member["name"] == name)
        matrix.add_row(
            plain(label, "bold red" if name == hot else ""),
            *(share_text(shares.get(target), target == name) for target in script.names),
            f"{own['demand'] or 0:.0f}",
            utilisation_text(own["use"]),
        )
    return Group(
        "",
        plain(f"{frame.routing} routing: {_title(hot)}", "bold"),
        ProgressBar(script.seconds, frame.elapsed_s, width=60),
        "\n",
        matrix,
        "",
        Text(f"Last {RECENT_S:.0f} s: {_latencies(frame)}. Gap {frame.statuses[0]['gap']:.1%}."),
    )


def line(script: DemoScript, frame: DemoFrame) -> Text:
    """Describe a frame in one line, for output that is not a terminal."""
    flows = [
        f"{status['name']} -> {target} {percent(share)}"
        for status in frame.statuses
        for target, share in _shares(status).items()
        if target != status["name"] and share >= 0.01
    ]
    title = _title(_hot_site(script, frame.elapsed_s))
    return plain(f"{int(frame.elapsed_s):4} s  {title}; {_latencies(frame)}; {', '.join(flows) or 'all local'}")


def comparison(results: Mapping[str, Sequence[RequestRecord]]) -> Iterator[RenderableType]:
    """Draw the final table, with a warning if the load generator could not keep to its schedule."""
    summaries = {label: summarise(records) for label, records in results.items()}
    rows = table("the same requests", "mean ms", "p99 ms", "relayed", "requests", "failed")
    for label, summary in summaries.items():
        counts = (f"{summary.requests:,}", f"{summary.failed:,}")
        relayed = percent(_relayed_share(results[label], results[LOCAL]))
        rows.add_row(label, figure(summary.mean_ms), figure(summary.p99_ms), relayed, *counts)
    yield ""
    yield rows
    if (lag_ms := max(summary.lag_p99_ms or 0 for summary in summaries.values())) > NOTABLE_LAG_MS:
        yield f"\nThis machine was busy: requests left up to {lag_ms:.0f} ms late at p99, which inflates these figures."


def _relayed_share(records: Sequence[RequestRecord], kept_local: Sequence[RequestRecord]) -> float | None:
    """Return the share of requests not served at their origin, which is the site that served them in the baseline."""
    origins = {record.arrival.id: record.site for record in kept_local if record.ok}
    moved = [each.site != origins[each.arrival.id] for each in records if each.ok and each.arrival.id in origins]
    return sum(moved) / len(moved) if moved else None
