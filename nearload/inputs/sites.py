"""Reads a sites file and a tasks file, and joins the sites with a latency file into a `Problem` for the solvers.

The columns of the sites file choose the cost model. In the paper's *linear* model, a site has a `load` in requests and
a `speed` in requests per ms. In the *queue* model it is an M/M/k queue, with an arrival `rate`, a service time and a
`concurrency`. Whatever units the file has, times here are in ms and rates are per ms.
"""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coordinator.model.costs import LinearCost, QueueCost
from coordinator.offline.problem import Problem
from nearload.inputs.headers import ms_in, per_ms_in
from nearload.inputs.latency import complete, read_matrix
from nearload.inputs.matrix import MAX_SITES, Matrix, counts_up, suggestion
from nearload.inputs.reading import Layout, ReadOptions, Unit, Zeros
from nearload.inputs.records import Records
from nearload.inputs.table import MS_PER_UNIT, fault, index_names, name_key, quoted
from nearload.tasks import Task

MAX_CONCURRENCY = 100_000
MAX_TASKS = 1_000_000
LEAST_POSITIVE = 1e-9  # the least speed or service time, since the cost models divide by them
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
_TASK_ALIASES = {"origin": "site", "owner": "site", "cost": "size", "name": "task", "id": "task"}
_TASK_HEADER = "site,size and, if the tasks have names, task"


@dataclass(frozen=True)
class Sites:
    """The rows of a sites file, as parallel lists. `lines` are for messages."""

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
    """Reads a latency file and a sites file as a `Problem`, whose sites are in the order of the sites file."""
    reading = ReadOptions(unit, fill_missing, zeros, layout, rtt_column, encoding)
    return read_problem_and_tasks(Path(latency), Path(sites), None, reading, replicas)[0]


def read_problem_and_tasks(
    latency_path: Path, sites_path: Path, tasks_path: Path | None, reading: ReadOptions, replicas: int
) -> tuple[Problem, list[Task]]:
    """Reads the files of `nearload solve`. In the linear model, the total size of a site's tasks replaces its load."""
    matrix = read_matrix(latency_path, reading)
    sites = _read_sites(sites_path, reading, load_needed=tasks_path is None)
    tasks = read_tasks(tasks_path, sites.names, reading) if tasks_path else []
    if isinstance(sites.costs[0], LinearCost):
        owned: defaultdict[str, float] = defaultdict(float)
        for task in tasks:
            owned[task.site] += task.size
        sites.demand[:] = [owned.get(name, load) for name, load in zip(sites.names, sites.demand, strict=True)]
    return _join(matrix, sites, replicas), tasks


def _is_linear(path: Path, records: Records, load_needed: bool) -> bool:
    """Whether the header has the columns of the linear model, and not the queue model's. It must have just one set."""
    linear_lacks = [name for name in LINEAR_COLUMNS if name not in records.columns and (load_needed or name != "load")]
    queue_lacks = [name for name in QUEUE_COLUMNS if name not in records.columns]
    if linear_lacks and queue_lacks:
        missing = ", ".join(queue_lacks if records.columns.keys() & set(QUEUE_COLUMNS[1:]) else linear_lacks)
        raise fault(path, records.header_line, f"the header lacks {missing}; expected {_SITE_HEADERS}")
    if linear_lacks or queue_lacks:
        return not linear_lacks
    # Both sets are there. If only one has units, as in "load (%)" and "speed (GHz)", those columns are mere notes.
    linear_has_units = any(name in records.units for name in LINEAR_COLUMNS)
    queue_has_units = any(name in records.units for name in QUEUE_COLUMNS)
    if linear_has_units == queue_has_units:
        raise fault(path, records.header_line, f"has the columns of both models; keep {_SITE_HEADERS}")
    return queue_has_units


def _read_sites(path: Path, reading: ReadOptions, load_needed: bool) -> Sites:
    """Reads a sites file. Unless `load_needed`, a load that is left out counts as 0."""
    records = Records(path, reading, {*LINEAR_COLUMNS, *QUEUE_COLUMNS}, _SITE_ALIASES, _SITE_HEADERS, MAX_SITES)
    linear = _is_linear(path, records, load_needed)
    if linear and per_ms_in(records.units.get("load", "")):
        cause = f"load counts requests, and is no rate; for rates, use the columns {','.join(QUEUE_COLUMNS)}"
        raise fault(path, records.header_line, cause)
    period_ms = records.unit("speed", per_ms_in, "req/ms") if linear else records.unit("rate", per_ms_in, "req/s")
    service_units = {**MS_PER_UNIT, "": 1.0 if linear else records.unit("service_ms", ms_in, "ms")}

    sites = Sites(path, [], [], [], [])
    for row in records.rows:
        sites.names.append(records.text(row, "name"))
        sites.lines.append(row.line)
        if linear:
            given = load_needed or ("load" in records.columns and records.text(row, "load"))
            sites.demand.append(records.number(row, "load") if given else 0.0)
            sites.costs.append(LinearCost(records.number(row, "speed", least=LEAST_POSITIVE) / period_ms))
            continue
        workers = records.number(row, "concurrency", least=1)
        if not workers.is_integer() or workers > MAX_CONCURRENCY:
            raise fault(path, row.line, f"concurrency is {workers:g}, not a whole number up to {MAX_CONCURRENCY:,}")
        service_ms = records.number(row, "service_ms", least=LEAST_POSITIVE, units=service_units)
        sites.demand.append(records.number(row, "rate") / period_ms)
        sites.costs.append(QueueCost(service_ms, int(workers)))
    index_names(path, sites.names, sites.lines)
    return sites


def _join(matrix: Matrix, sites: Sites, replicas: int) -> Problem:
    """Builds the problem. The matrix may name more sites than the sites file, which are left out with a warning."""
    rows = _matrix_rows(matrix, sites)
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


def _matrix_rows(matrix: Matrix, sites: Sites) -> Sequence[int]:
    """Returns each site's row in the matrix: by name, or by position if the matrix has no names or only row numbers."""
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


def read_tasks(path: Path, site_names: Sequence[str], reading: ReadOptions | None = None) -> list[Task]:
    """Reads a tasks file, in which each task belongs to one of `site_names`. Unnamed tasks are numbered."""
    records = Records(path, reading or ReadOptions(), ("task", "site", "size"), _TASK_ALIASES, _TASK_HEADER, MAX_TASKS)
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
