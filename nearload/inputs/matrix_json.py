"""Round trips in JSON: {from: {to: ms}} or a list of rows, bare or inside wrapping objects."""

import json
import math
import re
from pathlib import Path
from typing import Any

from nearload.inputs.matrix import Matrix, empty_values, suggestion
from nearload.inputs.table import ABSENT, fault, index_names, name_key, quoted, value_fault

MAX_WRAPPERS = 4
_NAME_KEYS = ("names", "sites", "regions", "labels", "index")
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[][{},]')
Place = tuple[int, ...]


class _Object(list[tuple[str, Any]]):
    """An object's members in order, repeated keys included."""


def read_json_matrix(path: Path, text: str, ms_per_unit: float) -> Matrix:
    try:
        document = json.loads(text, object_pairs_hook=_Object, parse_int=float)
    except json.JSONDecodeError as error:
        raise fault(path, error.lineno, f"not valid JSON: {error.msg}") from None
    except RecursionError:
        raise fault(path, None, "not valid JSON: nested too deeply") from None
    found = _matrices(document, (), None)
    if len(found) != 1:
        cause = "has several matrices; keep one" if found else "expected {from: {to: round trip}} or a list of rows"
        raise fault(path, None, cause)
    place, rows, names = found[0]
    values = empty_values(path, len(rows))
    lines = _member_lines(text, place)
    if isinstance(rows, _Object):
        names, rows = [name.strip() for name, _ in rows], [row for _, row in rows]
    elif names is not None and len(names) != len(rows):
        raise fault(path, lines[0], f"names {len(names)} sites, but the matrix has {len(rows)} rows")
    index = index_names(path, names, lines) if names else {}

    for origin, row in enumerate(rows):
        if not isinstance(row, _Object) and len(row) != len(rows):
            raise fault(path, lines[origin], f"has {len(row)} round trips, but the matrix has {len(rows)} rows")
        seen: set[int] = set()
        for position, member in enumerate(row):
            label, server, value = f"column {position + 1}", position, member
            try:
                if isinstance(row, _Object):
                    label, server, value = quoted(member[0]), index.get(name_key(member[0]), -1), member[1]
                    if server < 0:
                        raise ValueError(f"{label} has no row{suggestion(member[0], names or ())}")
                    if server in seen:
                        raise ValueError(f"duplicate name {label}")
                    seen.add(server)
                values[origin, server] = _round_trip(value, label) * ms_per_unit
            except ValueError as error:
                raise fault(path, _member_lines(text, (*place, origin))[position], str(error)) from None
    return Matrix(path, names, values, lines)


def _round_trip(value: Any, label: str) -> float:
    if value is None or (isinstance(value, str) and value.strip().lower() in ABSENT):
        return math.nan
    try:
        number = float(value if isinstance(value, float | str) else "")
    except ValueError:
        raise ValueError(f"the round trip to {label} is not a number: {quoted(str(value))}") from None
    if problem := value_fault(number):
        raise ValueError(f"the round trip to {label} {problem}")
    return number


def _matrices(node: Any, place: Place, names: list[str] | None) -> list[tuple[Place, list[Any], list[str] | None]]:
    """Everything in the document that has the shape of a matrix, with the list of names that stands beside it."""
    if not isinstance(node, list) or not node or len(place) > MAX_WRAPPERS:
        return []
    if not isinstance(node, _Object):
        return [(place, node, names)] if all(type(row) is list for row in node) else []
    keys = {name_key(key) for key, _ in node}
    if all(isinstance(row, _Object) for _, row in node) and any(
        name_key(key) in keys and not isinstance(value, _Object) for _, row in node for key, value in row
    ):
        return [(place, node, None)]
    for key, value in node:
        if key.lower() in _NAME_KEYS and type(value) is list and all(isinstance(name, str) for name in value):
            names = [name.strip() for name in value]
    return [found for n, (_, value) in enumerate(node) for found in _matrices(value, (*place, n), names)]


def _member_lines(text: str, place: Place) -> list[int]:
    """The line on which each member of one object or list starts. The json module keeps no positions."""
    lines: list[int] = []
    path: list[int] = []
    line, counted, wanted = 1, 0, list(place)
    space = re.compile(r"\s*")
    for token in _TOKEN.finditer(text):
        mark = token[0]
        if mark in "[{":
            path.append(0)
        elif mark == ",":
            path[-1] += 1
        else:
            if mark in "]}":
                path.pop()
            continue
        if len(path) == len(wanted) + 1 and path[:-1] == wanted and (gap := space.match(text, token.end())):
            line, counted = line + text.count("\n", counted, gap.end()), gap.end()
            lines.append(line)
    return lines
