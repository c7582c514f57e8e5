"""What a column's header says: its words, and its unit."""

import itertools
import re
import unicodedata

from nearload.inputs.table import ABSENT, MAX_TITLE_ROWS, MS_PER_UNIT, Table, looks_numeric, name_key

ROUND_TRIP_WORDS = frozenset(
    {"rtt", "rtts", "latency", "latencies", "ping", "pings", "delay", "delays", "roundtrip", "trip", "trips"}
)
_SPELLINGS = {
    "ms": "ms|msecs?|millis|millisec(?:ond)?s?",
    "s": "s|secs?|seconds?",
    "us": "[u\u03bc](?:s|secs?)|micros|microsec(?:ond)?s?",
    "ns": "ns|nsecs?|nanos|nanosec(?:ond)?s?",
    "min": "min|mins|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_MS_PER = {**MS_PER_UNIT, "min": 60_000.0, "h": 3_600_000.0, "d": 86_400_000.0}
_RATES = {"rps": "s", "qps": "s", "tps": "s", "hz": "s", "rpm": "min", "qpm": "min"}
_COUNTED = r"(?:1|r|reqs?|requests?|quer(?:y|ies)|calls?|jobs?|tasks?|ops)"
_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^][()]*)[)\]]")


def header_key(cell: str) -> str:
    """ "Service (ms)", "service-ms" and "serviceMs" are one word."""
    return re.sub(r"[\W_]", "", name_key(cell))


def words(cell: str) -> list[str]:
    """And these are the two words "service" and "ms"."""
    return re.findall(r"[^\W_]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)))


def split_unit(cell: str) -> tuple[str, str] | None:
    """The name and the unit of "rate (req/s)", "rate_per_s" or "serviceSeconds"."""
    if bracketed := _BRACKETED.fullmatch(cell):
        return bracketed[1], bracketed[2]
    parts = words(cell.replace("/", " per "))
    for start in range(1, min(len(parts), 4)):
        unit = " ".join(parts[start:])
        if ms_in(unit) or per_ms_in(unit):
            return " ".join(parts[:start]), unit
    return None


def fold_units(table: Table) -> Table:
    """A row of units below the header becomes part of it."""
    for header, row in itertools.pairwise(itertools.islice(table, MAX_TITLE_ROWS)):
        if any(map(looks_numeric, header.cells)):
            break
        units = ["" if cell.lower() in ABSENT else cell.strip("()[]") for cell in row.cells]
        # A site may be called "us", but the first column has no unit if it has names.
        if (
            len(header.filled) >= len(row.filled) > 1
            and not units[0]
            and all(not unit or ms_in(unit) or per_ms_in(unit) for unit in units)
            and sum(map(bool, header.cells)) > 1
        ):
            cells = itertools.zip_longest(header.cells, units, fillvalue="")
            table.replaced = {header.line: [f"{name} ({unit})" if unit else name for name, unit in cells], row.line: []}
            break
    return table


def ms_in(unit: str) -> float | None:
    """The length of a unit of time."""
    unit = name_key(unit).removeprefix("in ")
    return next((_MS_PER[name] for name, spellings in _SPELLINGS.items() if re.fullmatch(spellings, unit)), None)


def per_ms_in(unit: str) -> float | None:
    """For a unit of rate, the length of the time in which it counts."""
    unit = " ".join(words(unit.replace("/", " per "))).removeprefix("in ")
    per = re.fullmatch(rf"(?:{_COUNTED} )?per (\w+)", unit)
    return ms_in(per[1] if per else _RATES.get(unit, ""))


def round_trip_unit(cell: str) -> str | None:
    """The unit in the header of a column of round trips. There, "min" is the least."""
    parts = words(re.sub(r"\bUS\b", "", cell))
    # In "latency_us_east" and "measured by us", that word is no unit.
    if parts[-1:] != ["us"] or parts[-2:-1] in (["by"], ["from"], ["to"]):
        parts = [part for part in parts if part != "us" or "(us)" in cell]
    found = {name for name in ("ms", "s", "us", "ns") for part in parts if re.fullmatch(_SPELLINGS[name], part)}
    return found.pop() if len(found) == 1 else None


def title_unit(cell: str) -> str | None:
    """The unit in "RTT (s)" or "Round trips in seconds", but not in "Site(s)" or "Latency of us-east-1"."""
    cell = unicodedata.normalize("NFKC", cell)
    parts = words(cell)
    marked = re.findall(r"(?:^|\s)[(\[](?:in )?(\w+)[)\]]|\b(?:[Ii]n|[Uu]nits?:?) (\w+)(?![\w-]| \w)", cell)
    if len(parts) > 1 and parts[-2] in ROUND_TRIP_WORDS and "US" not in cell:
        marked.append((parts[-1], ""))
    return next(filter(None, (round_trip_unit(one or other) for one, other in marked)), None)
