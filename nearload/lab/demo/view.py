"""What the demo prints."""

from collections.abc import Iterator, Mapping, Sequence

from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.text import Text

from nearload.lab.demo.script import BACKEND, CALM_USE, CAPACITY_PER_S, HOT_USE, LOCAL, Act, DemoScript, Frame
from nearload.lab.traffic.load import NOTABLE_LAG_MS, RequestRecord, summarise
from nearload.reports.status_view import share_text, use_text
from nearload.reports.terminal import figure, percent, plain, table
from node.admin.schema import Status

RECENT_S = 2.0
MAX_HEADER_LETTERS = 50  # what fits 80 columns


def _labels(scene: DemoScript) -> tuple[list[str], list[str]]:
    """For a matrix's rows and its columns, which are numbered where the names would not fit."""
    if sum(len(name) + 2 for name in scene.names) <= MAX_HEADER_LETTERS:
        return list(scene.names), list(scene.names)
    numbers = [str(number) for number in range(1, len(scene.names) + 1)]
    return [f"{number} {name}" for number, name in zip(numbers, scene.names, strict=True)], numbers


def introduction(scene: DemoScript) -> Iterator[RenderableType]:
    yield (
        f"{len(scene.names)} sites on this machine, each a daemon and a backend with {BACKEND.workers} workers and "
        f"{BACKEND.work_ms:.0f} ms of work ({CAPACITY_PER_S:.0f} requests/s). Demand is {CALM_USE:.0%} of that, and "
        f"{HOT_USE:.0%} at a hot site. Relays add these round trips, which the daemons measure:\n"
    )
    rows, columns = _labels(scene)
    distances = table("ms", *columns)
    for name, row in zip(rows, scene.rtt_ms, strict=True):
        distances.add_row(plain(name), *(f"{ms:.0f}" for ms in row))
    yield distances
    yield ""


def _act_at(scene: DemoScript, elapsed_s: float) -> Act:
    return next((act for act in scene.acts if elapsed_s < act.end_s), scene.acts[-1])


def _title(act: Act) -> str:
    return f"{act.hot} is hot" if act.hot else "calm"


def _shares(status: Status) -> dict[str, float]:
    """Adaptive routing departs from the plan request by request, so what it really sent says more."""
    return (status["routing"] == "adaptive" and status["actual_fractions"]) or status["fractions"]


def _recent_mean(records: Sequence[RequestRecord], now_s: float) -> str:
    """Of the requests that ended just before `now_s`. Those kept local may have run well ahead of it."""
    ended = [record for record in records if now_s - RECENT_S < record.at_s + record.latency_ms / 1000 <= now_s]
    return f"{figure(summarise(ended).mean_ms)} ms"


def _latencies(frame: Frame) -> str:
    balanced, local = (_recent_mean(records, frame.elapsed_s) for records in (frame.records, frame.local_records))
    return f"mean {balanced}, {LOCAL} {local}"


def screen(scene: DemoScript, frame: Frame) -> RenderableType:
    act = _act_at(scene, frame.elapsed_s)
    rows, columns = _labels(scene)
    matrix = table("from \\ to", *columns, "demand/s", "use")
    for label, status in zip(rows, frame.statuses, strict=True):
        name, shares = status["name"], _shares(status)
        own = next(member for member in status["members"] if member["name"] == name)
        matrix.add_row(
            plain(label, "bold red" if name == act.hot else ""),
            *(share_text(shares.get(target), target == name) for target in scene.names),
            f"{own['demand'] or 0:.0f}",
            use_text(own["use"]),
        )
    return Group(
        "",
        plain(f"{frame.routing} routing: {_title(act)}", "bold"),
        ProgressBar(scene.seconds, frame.elapsed_s, width=60),
        "\n",
        matrix,
        "",
        Text(f"Last {RECENT_S:.0f} s: {_latencies(frame)}. Gap {frame.statuses[0]['gap']:.1%}."),
    )


def line(scene: DemoScript, frame: Frame) -> Text:
    """A frame for output that is not a terminal."""
    flows = [
        f"{status['name']} -> {target} {percent(share)}"
        for status in frame.statuses
        for target, share in _shares(status).items()
        if target != status["name"] and share >= 0.01
    ]
    title = _title(_act_at(scene, frame.elapsed_s))
    return plain(f"{int(frame.elapsed_s):4} s  {title}; {_latencies(frame)}; {', '.join(flows) or 'all local'}")


def comparison(results: Mapping[str, Sequence[RequestRecord]]) -> Iterator[RenderableType]:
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
    """Where the same request ran when it was kept local is its home."""
    homes = {record.arrival.id: record.site for record in kept_local if record.ok}
    moved = [record.site != homes[record.arrival.id] for record in records if record.ok and record.arrival.id in homes]
    return sum(moved) / len(moved) if moved else None
