"""Round trips in JSON: {from: {to: ms}} or a list of rows, bare or inside wrapping objects."""

import functools
import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nearload.inputs.headers import round_trip_unit, title_unit
from nearload.inputs.matrix import (
    MAX_SITES,
    MAX_SUGGESTIONS,
    Matrix,
    check_size,
    empty_values,
    suggestion,
    unit_factors,
)
from nearload.inputs.reading import Reading
from nearload.inputs.table import ABSENT, MAX_VALUE, fault, index_names, name_key, quoted, range_problem

MAX_NESTING = 4
_NAME_KEYS = ("names", "sites", "regions", "labels", "index")
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[][{},]')
_FLAT = re.compile(r'[\[{](?:[^][{}"]++|"(?:[^"\\]++|\\.)*+")*+[]}]')
_FIRST_ROW = re.compile(r'\[\s*+\[[^][{}"]*+\]')
NUMBER_CACHE_SIZE = 1 << 16
JsonPath = tuple[int, ...]


class _Candidate(NamedTuple):
    json_path: JsonPath
    rows: list[Any]
    names: list[str] | None
    unit: str | None


class _Object(list[tuple[str, Any]]):
    """An object's members in order, repeated keys included."""


def read_json_matrix(path: Path, text: str, reading: Reading) -> Matrix:
    document = _parse(path, text)
    found = _matrices(document, (), None, None)
    if len(found) != 1:
        cause = "has several matrices; keep one" if found else "expected {from: {to: round trip}} or a list of rows"
        raise fault(path, None, cause)
    json_path, rows, names, stated = found[0]
    check_size(path, len(rows))
    lines: list[int | None] = list(_member_lines(text, json_path))
    if isinstance(rows, _Object):
        names, rows = [name.strip() for name, _ in rows], [row for _, row in rows]
    elif names is not None and len(names) != len(rows):
        raise fault(path, lines[0], f"names {len(names)} sites, but the matrix has {len(rows)} rows")
    index = index_names(path, names, lines) if names else {}
    key_of = functools.cache(name_key)

    incomplete: dict[int, str] = {}
    for origin, row in enumerate(rows):
        for position, (name, _) in enumerate(row if isinstance(row, _Object) else ()):
            if names and index.setdefault(key_of(name), len(names)) == len(names):
                line, hint = lines[origin], ""
                if len(incomplete) < MAX_SUGGESTIONS:
                    line, hint = _member_lines(text, (*json_path, origin))[position], suggestion(name, names)
                incomplete[len(names)] = str(fault(path, line, f"{quoted(name)} has no row{hint}"))
                names.append(name.strip())
                lines.append(line)

    values = empty_values(path, len(lines))
    for origin, row in enumerate(rows):
        if not isinstance(row, _Object):
            if len(row) != len(rows):
                raise fault(path, lines[origin], f"has {len(row)} round trips, but the matrix has {len(rows)} rows")
            if set(map(type, row)) == {float} and 0 <= (plain := np.array(row)).min() <= plain.max() <= MAX_VALUE:
                values[origin] = plain
                continue
        seen: set[int] = set()
        for position, member in enumerate(row):
            to, value = member if isinstance(row, _Object) else (position, member)
            server = index[key_of(to)] if isinstance(to, str) else to
            try:
                if server in seen:
                    raise ValueError(f"duplicate name {quoted(str(to))}")
                seen.add(server)
                values[origin, server] = _round_trip(value, to, origin == server)
            except ValueError as error:
                raise fault(path, _member_lines(text, (*json_path, origin))[position], str(error)) from None
    values *= unit_factors(path, stated, reading)[""]
    return Matrix(path, names, values, lines, reading, bool(stated), incomplete)


def _parse(path: Path, text: str) -> Any:
    # Parsed, a number takes 32 bytes. So a square that is too large is refused first, and equal numbers are shared.
    if (first_row := _FIRST_ROW.search(text)) and text.count("[") > MAX_SITES:
        check_size(path, text.count(",", *first_row.span()) + 1)
    number = functools.lru_cache(NUMBER_CACHE_SIZE)(float)
    try:
        return json.loads(text, object_pairs_hook=_Object, parse_int=number, parse_float=number)
    except json.JSONDecodeError as error:
        raise fault(path, error.lineno, f"not valid JSON: {error.msg}") from None
    except RecursionError:
        raise fault(path, None, "not valid JSON: nested too deeply") from None


def _round_trip(value: Any, to: str | int, to_itself: bool) -> float:
    if value is None or (isinstance(value, str) and value.strip().lower() in ABSENT):
        return math.nan
    try:
        number = float(value if isinstance(value, float | str) else "")
    except ValueError:
        kind = "an object" if isinstance(value, _Object) else "a list"
        problem: str | None = f"is not a number: {kind if isinstance(value, list) else quoted(str(value))}"
    else:
        problem = None if to_itself and math.isnan(number) else range_problem(number)
    if problem:
        raise ValueError(f"the round trip to {quoted(to) if isinstance(to, str) else f'column {to + 1}'} {problem}")
    return number


def _matrices(node: Any, json_path: JsonPath, names: list[str] | None, unit: str | None) -> list[_Candidate]:
    """Everything in the document that has the shape of a matrix, with the names and the unit that stand beside it."""
    if not isinstance(node, list) or not node or len(json_path) > MAX_NESTING:
        return []
    if not isinstance(node, _Object):
        return [_Candidate(json_path, node, names, unit)] if all(type(row) is list for row in node) else []
    keys = {name_key(key) for key, _ in node}
    if all(isinstance(row, _Object) for _, row in node) and any(
        name_key(key) in keys and not isinstance(value, _Object) for _, row in node for key, value in row
    ):
        return [_Candidate(json_path, node, None, unit)]
    for key, value in node:
        if key.lower() in _NAME_KEYS and type(value) is list and all(isinstance(name, str) for name in value):
            names = [name.strip() for name in value]
        if key.lower() in ("unit", "units") and isinstance(value, str):
            unit = round_trip_unit(value)
    return [
        found
        for n, (key, value) in enumerate(node)
        for found in _matrices(value, (*json_path, n), names, title_unit(key) or unit)
    ]


def _member_lines(text: str, json_path: JsonPath) -> list[int]:
    """The line on which each member of one object or list starts. The json module keeps no positions."""
    lines: list[int] = []
    path: list[int] = []
    line, counted, wanted = 1, 0, list(json_path)
    space = re.compile(r"\s*")
    at = 0
    while token := _TOKEN.search(text, at):
        mark, at = token[0], token.end()
        if mark in "[{" and path != wanted and (flat := _FLAT.match(text, token.start())):
            at = flat.end()
            continue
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
