"""Reading a tasks file."""

from collections.abc import Sequence
from pathlib import Path

from nearload.inputs.matrix import suggestion
from nearload.inputs.reading import Reading
from nearload.inputs.records import Records
from nearload.inputs.table import fault, name_key, quoted
from nearload.tasks import Task

MAX_TASKS = 1_000_000
_OTHER_WORDS = {"origin": "site", "owner": "site", "cost": "size", "name": "task", "id": "task"}
_EXPECTED = "site,size and, if the tasks have names, task"


def read_tasks(path: Path, site_names: Sequence[str], reading: Reading | None = None) -> list[Task]:
    records = Records(path, reading or Reading(), ("task", "site", "size"), _OTHER_WORDS, _EXPECTED, MAX_TASKS)
    missing = [column for column in ("site", "size") if column not in records.columns]
    if missing:
        raise fault(path, records.header_line, f"the header lacks {', '.join(missing)}; expected {_EXPECTED}")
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
