"""Reads the user's input to the latency benchmarks: the sites (`--latency`, `--site`, `--workers`) and `--trace`."""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from nearload.inputs.headers import ms_in
from nearload.inputs.reading import ReadOptions
from nearload.inputs.records import Records
from nearload.inputs.table import MS_PER_UNIT, fault, looks_numeric
from nearload.inputs.timestamps import read_timestamps
from nearload.lab.bench.latency.scenes import Topology, Trace
from nearload.lab.geography import choose_sites
from node.errors import UserError

MAX_TRACE_ROWS = 1_000_000
MAX_RTT_MS = 2000
MAX_WORKERS = 1000
# The column names that published traces use, each mapped to the column that it stands for.
_COLUMN_ALIASES = {
    **dict.fromkeys(("timestamp", "time_s", "time_ms", "arrival", "at", "arrival_time", "arrived_at", "ts"), "time"),
    **dict.fromkeys(("work_ms", "service_ms", "duration", "duration_ms", "cost", "GeneratedTokens"), "size"),
    **dict.fromkeys(("output_length", "output_tokens", "response_tokens", "completion_tokens"), "size"),
}
_HEADER = "time,size"


def read_topology(
    path: Path | None, reading: ReadOptions, chosen: Sequence[str], workers: Sequence[int], max_sites: int
) -> Topology:
    """Take the `chosen` sites from the latency file, or from the built-in cities. A short `workers` list repeats."""
    names, rtt_ms = choose_sites(path, reading, chosen, max_sites)
    if len(workers) > len(names) or not all(1 <= count <= MAX_WORKERS for count in workers):
        raise UserError(
            f"--workers takes at most one number from 1 to {MAX_WORKERS} for each of the {len(names)} sites"
        )
    if (longest := max(map(max, rtt_ms))) > MAX_RTT_MS:
        advice = "the other balancers know no forbidden pairs" if math.isinf(longest) else "check --unit"
        raise UserError(f"{path}: a round trip of {longest:g} ms is above the limit of {MAX_RTT_MS} ms; {advice}")
    return Topology(names, [workers[site % len(workers)] for site in range(len(names))], rtt_ms)


def read_trace(path: Path, reading: ReadOptions | None = None) -> Trace:
    """Read a table of requests with a time (a number or a date) and a size.

    Any units will do: a scene sets the mean rate and the mean work, so only the trace's proportions count.
    """
    records = Records(path, reading or ReadOptions(), ("time", "size"), _COLUMN_ALIASES, _HEADER, MAX_TRACE_ROWS)
    if missing := [column for column in ("time", "size") if column not in records.columns]:
        raise fault(path, records.header_line, f"the header lacks {missing[0]}; expected {_HEADER}")
    if looks_numeric(records.text(records.rows[0], "time")):
        times = [records.number(row, "time") for row in records.rows]
    else:
        times = read_timestamps(
            path, [records.text(row, "time") for row in records.rows], [row.line for row in records.rows]
        )
    units = {"": ms_in(records.units.get("size", "")) or 1.0, **MS_PER_UNIT}
    sizes = [records.number(row, "size", units=units) for row in records.rows]
    first, mean_size = min(times), statistics.fmean(sizes)
    if max(times) == first or not mean_size:
        raise fault(path, None, "a trace needs two different times, and a size above 0")
    order = sorted(range(len(times)), key=times.__getitem__)
    return Trace([times[row] - first for row in order], [sizes[row] / mean_size for row in order])
