"""Reading a sites file, and matching it with a latency file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coordinator.model.costs import LinearCost, QueueCost
from coordinator.offline.problem import Problem
from nearload.inputs.headers import ms_in, per_ms_in
from nearload.inputs.latency import complete, read_matrix
from nearload.inputs.matrix import MAX_SITES, Matrix, counts_up, suggestion
from nearload.inputs.reading import Layout, Reading, Unit, Zeros
from nearload.inputs.records import Records
from nearload.inputs.table import MS_PER_UNIT, fault, index_names, name_key, quoted
from nearload.tasks import Task

MAX_CONCURRENCY = 100_000
LEAST_POSITIVE = 1e-9
MS_PER_SECOND = 1000
LINEAR_COLUMNS = ("name", "load", "speed")
QUEUE_COLUMNS = ("name", "rate", "service_ms", "concurrency")
_SITE_ALIASES = {
    "site": "name",
    "site_name": "name",
    "service_time_ms": "service_ms",
    "workers": "concurrency",
    **dict.fromkeys(("rps", "qps", "req/s", "requests/s", "requests_per_second", "request_rate"), "rate"),
}
_SITE_HEADERS = f"{','.join(LINEAR_COLUMNS)} or {','.join(QUEUE_COLUMNS)}"
MAX_TASKS = 1_000_000
_TASK_ALIASES = {"origin": "site", "owner": "site", "cost": "size", "name": "task", "id": "task"}
_TASK_HEADER = "site,size and, if the tasks have names, task"


@dataclass(frozen=True)
class Sites:
    path: Path
    names: list[str]
    lines: list[int]
    demand: list[float]
    costs: list[LinearCost | QueueCost]


def read_problem(
    latency: str | os.PathLike[str],
    sites: str | os.PathLike[str],
    *,
    unit: Unit | None = None,
    fill_missing: bool = False,
    replicas: int = 1,
    zeros: Zeros | None = None,
    layout: Layout | None = None,
    rtt_column: str | int | None = None,
    encoding: str | None = None,
) -> Problem:
    """The problem in a latency file and a sites file, in the order of the sites file."""
    reading = Reading(unit, fill_missing, zeros, layout, rtt_column, encoding)
    return join(read_matrix(Path(latency), reading), read_sites(Path(sites), reading), replicas)


def read_sites(path: Path, reading: Reading, *, load_needed: bool = True) -> Sites:
    records = Records(path, reading, {*LINEAR_COLUMNS, *QUEUE_COLUMNS}, _SITE_ALIASES, _SITE_HEADERS, MAX_SITES)
    linear, queue = (
        [column for column in model if column not in records.columns and (load_needed or column != "load")]
        for model in (LINEAR_COLUMNS, QUEUE_COLUMNS)
    )
    if not linear and not queue:
        # Beside one model's plain columns, "load (%)" and "speed (GHz)" are remarks.
        linear, queue = (
            [column for column in model if column in records.units] for model in (LINEAR_COLUMNS, QUEUE_COLUMNS)
        )
        if linear and queue:
            linear = queue = []
    if not linear and not queue:
        raise fault(path, records.header_line, f"has the columns of both models; keep {_SITE_HEADERS}")
    if linear and queue:
        missing = ", ".join(queue if records.columns.keys() & set(QUEUE_COLUMNS[1:]) else linear)
        raise fault(path, records.header_line, f"the header lacks {missing}; expected {_SITE_HEADERS}")

    if not linear and per_ms_in(records.units.get("load", "")):
        cause = f"load counts requests, and is no rate; for rates, use the columns {','.join(QUEUE_COLUMNS)}"
        raise fault(path, records.header_line, cause)
    per_ms = records.unit("rate", per_ms_in, "req/s") if linear else records.unit("speed", per_ms_in, "req/ms")
    service_units = {**MS_PER_UNIT, "": records.unit("service_ms", ms_in, "ms") if linear else 1.0}

    sites = Sites(path, [], [], [], [])
    for row in records.rows:
        sites.names.append(records.text(row, "name"))
        sites.lines.append(row.line)
        if not linear:
            given = load_needed or ("load" in records.columns and records.text(row, "load"))
            sites.demand.append(records.number(row, "load") if given else 0.0)
            sites.costs.append(LinearCost(records.number(row, "speed", least=LEAST_POSITIVE) / per_ms))
            continue
        workers = records.number(row, "concurrency", least=1)
        if not workers.is_integer() or workers > MAX_CONCURRENCY:
            raise fault(path, row.line, f"concurrency is {workers:g}, not a whole number up to {MAX_CONCURRENCY:,}")
        service_ms = records.number(row, "service_ms", least=LEAST_POSITIVE, units=service_units)
        sites.demand.append(records.number(row, "rate") / per_ms)
        sites.costs.append(QueueCost(service_ms, int(workers)))
    index_names(path, sites.names, sites.lines)
    return sites


def join(matrix: Matrix, sites: Sites, replicas: int) -> Problem:
    """A matrix with names may hold more sites than are used. One without is matched by position."""
    rows = _rows(matrix, sites)
    if matrix.names and len(rows) < len(matrix.names):
        unused = np.setdiff1d(np.arange(len(matrix.names)), rows).tolist()
        more = f" and {len(unused) - 1:,} more are" if len(unused) > 1 else " is"
        cause = f"{quoted(matrix.names[unused[0]])}{more} not in {sites.path}, and left out"
        matrix.reading.warn_at(matrix.path, matrix.lines[unused[0]], cause)
    round_trips = complete(matrix, rows, sites.names, matrix.reading.fill_missing)
    try:
        return Problem(round_trips, sites.demand, sites.costs, names=sites.names, replicas=replicas)
    except ValueError as error:
        raise fault(sites.path, None, str(error)) from None


def _rows(matrix: Matrix, sites: Sites) -> Sequence[int]:
    index: Mapping[str, int] = {name_key(name): row for row, name in enumerate(matrix.names or ())}
    known = [name_key(name) in index for name in sites.names]
    if matrix.names is None or (counts_up(matrix.names) and not any(known)):
        if len(matrix.values) != len(sites.names):
            cause = f"has {len(sites.names)} sites, but {matrix.path} has {len(matrix.values)} rows and no names"
            raise fault(sites.path, None, cause)
        return range(len(sites.names))
    if not all(known):
        name, line = sites.names[known.index(False)], sites.lines[known.index(False)]
        raise fault(sites.path, line, f"{quoted(name)} is not in {matrix.path}{suggestion(name, matrix.names)}")
    return [index[name_key(name)] for name in sites.names]


def read_tasks(path: Path, site_names: Sequence[str], reading: Reading | None = None) -> list[Task]:
    records = Records(path, reading or Reading(), ("task", "site", "size"), _TASK_ALIASES, _TASK_HEADER, MAX_TASKS)
    missing = [column for column in ("site", "size") if column not in records.columns]
    if missing:
        raise fault(path, records.header_line, f"the header lacks {', '.join(missing)}; expected {_TASK_HEADER}")
    sites = {name_key(name): name for name in site_names}
    first_lines: dict[tuple[str, str], int] = {}
    tasks = []
    for number, row in enumerate(records.rows, 1):
        owner = records.text(row, "site")
        site = sites.get(name_key(owner))
        if site is None:
            raise fault(path, row.line, f"{quoted(owner)} is not one of the sites{suggestion(owner, site_names)}")
        name = records.text(row, "task") if "task" in records.columns else f"task-{number}"
        if not name:
            raise fault(path, row.line, "the task has no name")
        first = first_lines.setdefault((site, name), row.line)
        if first != row.line:
            raise fault(path, row.line, f"duplicate task {quoted(name)} (first on line {first})")
        tasks.append(Task(name, site, records.number(row, "size")))
    return tasks
