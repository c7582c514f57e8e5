"""Parses a latency file in JSON, for `latency.py`.

The matrix is either `{from: {to: round trip}}` or a list of rows. It may be nested in other objects, as in `{"data":
...}`, whose other members can give the sites' names and the unit. Errors name a line of the file, which takes a scan of
the text (`_member_lines`), because the json module keeps no positions.
"""

import functools
import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nearload.inputs import matrix
from nearload.inputs.headers import round_trip_unit, title_unit
from nearload.inputs.matrix import MAX_SITES, MAX_SUGGESTIONS, Matrix, check_size, suggestion
from nearload.inputs.reading import ReadOptions
from nearload.inputs.table import ABSENT, MAX_VALUE, fault, index_names, name_key, quoted, range_problem

MAX_NESTING = 4  # how many objects may wrap the matrix
NUMBER_CACHE_SIZE = 1 << 16  # how many distinct numbers `_parse` remembers, to share one float among equal ones
_NAME_KEYS = ("names", "sites", "regions", "labels", "index")  # keys under which the sites' names may be listed
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[][{},]')  # a string, a bracket or a comma
_FLAT = re.compile(r'[\[{](?:[^][{}"]++|"(?:[^"\\]++|\\.)*+")*+[]}]')  # a list or an object with none inside it
_FIRST_ROW = re.compile(r'\[\s*+\[[^][{}"]*+\]')  # the first list of numbers in a list

JsonPath = tuple[int, ...]
"""The way from the document's root to a value: the position of the member to take at each level."""


class _Candidate(NamedTuple):
    """A value that has the shape of a matrix, with the names and the unit that were found beside it."""

    json_path: JsonPath
    rows: list[Any]
    names: list[str] | None
    unit: str | None


class _Object(list[tuple[str, Any]]):
    """A JSON object's members in order. Unlike a dict, it keeps repeated keys, so that they can be reported."""


def read_json_matrix(path: Path, text: str, reading: ReadOptions) -> Matrix:
    """Parses the one matrix in a JSON document."""
    document = _parse(path, text)
    found = _find_matrices(document, (), None, None)
    if len(found) != 1:
        cause = "has several matrices; keep one" if found else "expected {from: {to: round trip}} or a list of rows"
        raise fault(path, None, cause)
    json_path, rows, names, stated = found[0]
    check_size(path, len(rows))
    lines: list[int | None] = list(_member_lines(text, json_path))
    if isinstance(rows, _Object):
        names = [name.strip() for name, _ in rows]
        rows = [row for _, row in rows]
    elif names is not None and len(names) != len(rows):
        raise fault(path, lines[0], f"names {len(names)} sites, but the matrix has {len(rows)} rows")
    index = index_names(path, names, lines) if names else {}
    key_of = functools.cache(name_key)

    # A name that occurs only as a column becomes one more site, whose row is missing.
    incomplete: dict[int, str] = {}
    for origin, row in enumerate(rows):
        for position, (name, _) in enumerate(row if isinstance(row, _Object) else ()):
            if names and index.setdefault(key_of(name), len(names)) == len(names):
                line = lines[origin]
                hint = ""
                if len(incomplete) < MAX_SUGGESTIONS:
                    line = _member_lines(text, (*json_path, origin))[position]
                    hint = suggestion(name, names)
                incomplete[len(names)] = str(fault(path, line, f"{quoted(name)} has no row{hint}"))
                names.append(name.strip())
                lines.append(line)

    values = matrix.empty_values(path, len(lines))
    for origin, row in enumerate(rows):
        if not isinstance(row, _Object):
            if len(row) != len(rows):
                raise fault(path, lines[origin], f"has {len(row)} round trips, but the matrix has {len(rows)} rows")
            # The fast path, for a row of nothing but valid numbers.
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
    values *= matrix.unit_factors(path, stated, reading)[""]
    return Matrix(path, names, values, lines, reading, bool(stated), incomplete)


def _parse(path: Path, text: str) -> Any:
    # A parsed number takes 32 bytes. To save memory, a matrix that is too large is refused before it is parsed, and
    # equal numbers share one object.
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
    """Converts one value, or returns NaN if it marks a missing pair. `to` is its column's name or position."""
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


def _find_matrices(node: Any, json_path: JsonPath, names: list[str] | None, unit: str | None) -> list[_Candidate]:
    """Finds every value at or below `node` that has the shape of a matrix. `names` and `unit` come from above it."""
    if not isinstance(node, list) or not node or len(json_path) > MAX_NESTING:
        return []
    if not isinstance(node, _Object):
        return [_Candidate(json_path, node, names, unit)] if all(type(row) is list for row in node) else []
    # An object of objects is a matrix, and not a wrapper, if some inner key is also an outer one: a site's name.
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
        for found in _find_matrices(value, (*json_path, n), names, title_unit(key) or unit)
    ]


def _member_lines(text: str, json_path: JsonPath) -> list[int]:
    """Returns the line on which each member of the object or list at `json_path` starts."""
    lines: list[int] = []
    path: list[int] = []  # the JsonPath of the scan's position
    wanted = list(json_path)
    line = 1
    counted = 0  # the offset up to which newlines are counted in `line`
    space = re.compile(r"\s*")
    at = 0
    while token := _TOKEN.search(text, at):
        mark, at = token[0], token.end()
        if mark in "[{" and path != wanted and (flat := _FLAT.match(text, token.start())):
            at = flat.end()  # skipping whole rows keeps the scan fast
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
            line += text.count("\n", counted, gap.end())
            counted = gap.end()
            lines.append(line)
    return lines
