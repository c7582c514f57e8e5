"""Interprets column headers and titles for the file readers: their words, and the unit that they state.

People write one header in many ways ("Service (ms)", "service_ms", "serviceMs"), so headers are compared by their
words. The hard part is that "us" may mean microseconds, the United States or the pronoun.
"""

import itertools
import re
import unicodedata

from nearload.inputs.table import ABSENT, MAX_TITLE_ROWS, MS_PER_UNIT, Table, looks_numeric, name_key

ROUND_TRIP_WORDS = frozenset(
    {"rtt", "rtts", "latency", "latencies", "ping", "pings", "delay", "delays", "roundtrip", "trip", "trips"}
)
# For each unit of time, a regular expression that matches its spellings.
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
# Abbreviated rates, each with the unit of time that it counts per.
_RATES = {"rps": "s", "qps": "s", "tps": "s", "hz": "s", "rpm": "min", "qpm": "min"}
# What may stand before "per" in a rate. A multiple such as "kreq" is absent, so it is refused and not misread.
_COUNTED = r"(?:1|r|reqs?|requests?|quer(?:y|ies)|calls?|jobs?|tasks?|ops)"
_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^][()]*)[)\]]")


def header_key(cell: str) -> str:
    """Returns a key that is equal for "Service (ms)", "service-ms" and "serviceMs"."""
    return re.sub(r"[\W_]", "", name_key(cell))


def words(cell: str) -> list[str]:
    """Splits a header into lower-case words, at punctuation and at the capitals of camelCase."""
    return re.findall(r"[^\W_]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)))


def split_unit(cell: str) -> tuple[str, str] | None:
    """Splits "rate (req/s)", "rate_per_s" or "serviceSeconds" into name and unit. None if there is no unit."""
    if bracketed := _BRACKETED.fullmatch(cell):
        return bracketed[1], bracketed[2]
    parts = words(cell.replace("/", " per "))
    for start in range(1, min(len(parts), 4)):
        unit = " ".join(parts[start:])
        if ms_in(unit) or per_ms_in(unit):
            return " ".join(parts[:start]), unit
    return None


def fold_units(table: Table) -> Table:
    """Merges a row of units below the header into the header, so that "rate" above "1/s" becomes "rate (1/s)"."""
    for header, row in itertools.pairwise(itertools.islice(table, MAX_TITLE_ROWS)):
        if any(map(looks_numeric, header.cells)):
            break
        units = ["" if cell.lower() in ABSENT else cell.strip("()[]") for cell in row.cells]
        # The first cell must be empty: a column of names has no unit, and a row of data may start with a site "us".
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
    """Returns the milliseconds in a unit of time, such as 1000 for "sec". None if it is no such unit."""
    unit = name_key(unit).removeprefix("in ")
    return next((_MS_PER[name] for name, spellings in _SPELLINGS.items() if re.fullmatch(spellings, unit)), None)


def per_ms_in(unit: str) -> float | None:
    """Returns the milliseconds that a unit of rate counts over, such as 1000 for "req/s". None if it is no rate."""
    unit = " ".join(words(unit.replace("/", " per "))).removeprefix("in ")
    per = re.fullmatch(rf"(?:{_COUNTED} )?per (\w+)", unit)
    return ms_in(per[1] if per else _RATES.get(unit, ""))


def round_trip_unit(cell: str) -> str | None:
    """Returns "ms", "s", "us" or "ns" if the header of a column of round trips names exactly one of them.

    Longer units are not looked for, since "min" in such a header means the minimum.
    """
    parts = words(re.sub(r"\bUS\b", "", cell))
    # "us" is a unit only in brackets or as the last word: not in "latency_us_east", nor in "measured by us".
    if parts[-1:] != ["us"] or parts[-2:-1] in (["by"], ["from"], ["to"]):
        parts = [part for part in parts if part != "us" or "(us)" in cell]
    found = {name for name in ("ms", "s", "us", "ns") for part in parts if re.fullmatch(_SPELLINGS[name], part)}
    return found.pop() if len(found) == 1 else None


def title_unit(cell: str) -> str | None:
    """Returns the unit of a title such as "RTT (s)" or "Round trips in seconds".

    A title is free text, so this is stricter than `round_trip_unit`: "Site(s)" and "Latency of us-east-1" have no unit.
    """
    cell = unicodedata.normalize("NFKC", cell)
    parts = words(cell)
    # A word in brackets of its own, or one that ends a phrase after "in" or "unit".
    candidates = re.findall(r"(?:^|\s)[(\[](?:in )?(\w+)[)\]]|\b(?:[Ii]n|[Uu]nits?:?) (\w+)(?![\w-]| \w)", cell)
    if len(parts) > 1 and parts[-2] in ROUND_TRIP_WORDS and "US" not in cell:
        candidates.append((parts[-1], ""))
    return next(
        filter(None, (round_trip_unit(bracketed_word or last_word) for bracketed_word, last_word in candidates)), None
    )
