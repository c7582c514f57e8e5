"""Parses a latency file that is a list of pairs, for `latency.py`.

Each row names two *endpoints*, the origin that sends a request and the server that runs it, and has one or more
numbers. The header's words tell which column is which. A ping tool may write many numbers, such as min, avg, max and
loss, so the round trip has to be chosen among them. A pair that is given in one direction counts for both.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from nearload.inputs.headers import ROUND_TRIP_WORDS, header_key, round_trip_unit, words
from nearload.inputs.matrix import Matrix, empty_values, is_word, round_trip, unit_factors, unit_in_titles
from nearload.inputs.reading import ReadOptions
from nearload.inputs.table import Table, TableRow, fault, looks_numeric, name_key, quoted

# Words in a header that mark the origin's column and the server's.
_FROM = frozenset({"from", "source", "src", "origin", "client", "sender", "local"})
_TO = frozenset({"to", "destination", "dest", "dst", "target", "server", "receiver", "remote", "peer"})
# Words that may accompany those, as in "src_name" and "dst_ip".
_NAMING = frozenset({"name", "site", "region", "city", "host", "hostname", "node"})
_ADDRESSING = frozenset({"id", "ip", "addr", "address", "dc", "zone", "location"})
# Words that tell what a column of numbers measures.
_MEAN = frozenset({"avg", "mean", "average"})
_MEDIAN = frozenset({"median", "med", "p50"})
_EXTREME = re.compile(r"min|minimum|max|maximum|best|worst|wrst|last|p(?!50$)\d+|\d+th")
_NOT_A_TIME = re.compile(
    r"loss|lost|jitter|[ms]?dev|std|stdd?ev|sd|var|variance|count|samples?|sent|received|hops?|ttl|size|bytes"
    r"|timestamp|date|distance|km|miles|bandwidth|throughput|[kmg]bps|id|pct|percent"
)
COLUMNS_NAMED = 12  # how many columns an error lists
ROWS_SAMPLED = 1000  # how many rows are searched to find out which columns hold numbers


class PairLayout(NamedTuple):
    """Where a list's rows start, and the positions of its two endpoint columns."""

    header: TableRow | None
    start: int
    """How many rows come before the first pair."""
    origin: int = 0
    server: int = 1


def find_by_header(top: Sequence[TableRow]) -> PairLayout | None:
    """Returns the layout if one of the first rows is a header that names both endpoints, such as "src,dst,rtt"."""
    for number, header in enumerate(top):
        origin = _endpoint_column(header, _FROM, _TO)
        server = _endpoint_column(header, _TO, _FROM)
        if origin is None or server is None or len(header.filled) < 3 or any(map(looks_numeric, header.cells)):
            continue
        differing = (set(words(header.cells[origin])) - _FROM) ^ (set(words(header.cells[server])) - _TO)
        if not differing <= _NAMING | _ADDRESSING:
            continue  # a title, such as "From Paris, to London, in May"
        # The row is no such header if its words are the names of sites, which may be called "client" and "server".
        below = [row for row in top[number + 1 :] if row.cells != header.cells]
        cells = {name_key(cell) for row in below for cell in row.cells}
        names_sites = any(name_key(header.cells[end]) in cells for end in (origin, server))
        square = len(below) == len(header.filled) and not any(is_word(cell) for cell in cells)
        if below and not names_sites and (not square or names_round_trip(header.cells)):
            return PairLayout(header, number + 1, origin, server)
    return None


def find_by_position(top: Sequence[TableRow], start: int) -> PairLayout:
    """Returns the layout in which the first two columns are the endpoints: origin first, unless a header disagrees."""
    header = top[start - 1] if start and len(top[start - 1].filled) >= max(3, len(top[start].filled)) else None
    if header and (_endpoint_column(header, _TO, _FROM) == 0 or _endpoint_column(header, _FROM, _TO) == 1):
        return PairLayout(header, start, 1, 0)
    return PairLayout(header, start)


def names_round_trip(headers: Sequence[str]) -> bool:
    """Whether any of these headers is that of a column of round trips, such as "rtt" or "avg"."""
    return any(ROUND_TRIP_WORDS.intersection(words(cell)) or header_key(cell) in _MEAN for cell in headers)


def is_connected_graph(rows: Sequence[TableRow]) -> bool:
    """Whether the first two cells of these rows are different pairs that connect all the sites they name."""
    pairs = {(row.cells[0], row.cells[1]) for row in rows}
    reached = {rows[0].cells[0]}
    for _ in pairs:
        reached.update(*(pair for pair in pairs if reached.intersection(pair)))
    return len(pairs) == len(rows) and all(reached.issuperset(pair) for pair in pairs)


def read_pairs(table: Table, top: Sequence[TableRow], layout: PairLayout, reading: ReadOptions) -> Matrix:
    """Parses the list. Sites are ordered as they first appear, or numerically if all their names are numbers."""
    header = layout.header
    column = _round_trip_column(table, layout, reading)
    stated = round_trip_unit(header.cells[column]) if header and column < len(header.cells) else None
    stated = stated or unit_in_titles(top[: layout.start - bool(header)])
    units = unit_factors(table.path, stated, reading)
    width = max(
        len(header.cells) if header else 0, *(len(row.filled) for row in top[layout.start : layout.start + 1]), 3
    )
    first_lines: dict[str, tuple[str, int]] = {}  # by a site's key: its first spelling, and the line of that
    pairs: dict[tuple[str, str], float] = {}
    for row in itertools.islice(table, layout.start, None):
        if header and row.cells == header.cells:
            continue
        ends = [row.cells[end] for end in (layout.origin, layout.server) if end < len(row.cells)]
        if len(ends) < 2 or not all(ends) or column >= len(row.cells):
            raise fault(table.path, row.line, "expected two names and a round trip")
        if len(row.filled) > width:
            cause = f"expected two names and a round trip in {width} cells, not {len(row.filled)}"
            raise fault(table.path, row.line, cause)
        pair = name_key(ends[0]), name_key(ends[1])
        if pair in pairs:
            raise fault(table.path, row.line, f"duplicate pair {quoted(ends[0])} to {quoted(ends[1])}")
        for key, name in zip(pair, ends, strict=True):
            first_lines.setdefault(key, (name, row.line))
        pairs[pair] = round_trip(table, row, row.cells[column], "the round trip", units, pair[0] == pair[1])

    keys = list(first_lines)
    if all(map(str.isdecimal, keys)):
        keys.sort(key=lambda key: (len(key), key))
    index = {key: position for position, key in enumerate(keys)}
    values = empty_values(table.path, len(keys))
    for (origin, server), value in pairs.items():
        values[index[origin], index[server]] = value
        if (server, origin) not in pairs:
            values[index[server], index[origin]] = value
    names, lines = zip(*(first_lines[key] for key in keys), strict=True)
    return Matrix(table.path, names, values, lines, reading, bool(stated) or table.saw_unit)


def _endpoint_column(header: TableRow, own: frozenset[str], other: frozenset[str]) -> int | None:
    """Returns the column whose header has one of the words `own` and none of `other`.

    Of several, a one-word header is preferred, and then a name ("src_name") to an address ("src_id").
    """
    ranked = [
        (len(parts) > 1, not _NAMING & parts, position)
        for position, parts in enumerate(set(words(cell)) for cell in header.cells)
        if own & parts and not other & parts and not ROUND_TRIP_WORDS & parts
    ]
    return min(ranked)[2] if ranked else None


def _round_trip_column(table: Table, layout: PairLayout, reading: ReadOptions) -> int:
    """Chooses the column of round trips: the one that `--rtt-column` names, or else the likeliest by its header."""
    rows = list(itertools.islice(table, layout.start, layout.start + ROWS_SAMPLED))
    titles = layout.header.cells if layout.header else []
    line = (layout.header or rows[0]).line
    width = len(layout.header.filled if layout.header else rows[0].filled)
    others = [n for n in range(max(width, 3)) if n not in (layout.origin, layout.server)]

    def label(n: int) -> str:
        return quoted(titles[n]) if n < len(titles) and titles[n] else f"column {n + 1}"

    def listed(columns: list[int]) -> str:
        return ", ".join(map(label, columns[:COLUMNS_NAMED])) + ", ..." * (len(columns) > COLUMNS_NAMED)

    if reading.rtt_column is not None:
        wanted = str(reading.rtt_column)
        # An exact match wins, then one that ignores case and punctuation, then one of the first word alone.
        for normalise in (str.strip, header_key, lambda title: "".join(words(title)[:1])):
            if len(named := [n for n in others if n < len(titles) and normalise(titles[n]) == normalise(wanted)]) == 1:
                return named[0]
        if numbered := [n for n in others if str(n + 1) == wanted]:
            return numbered[0]
        raise fault(table.path, line, f"--rtt-column {quoted(wanted)} is not one of {listed(others)}")

    numeric = [n for n in others if any(n < len(row.cells) and looks_numeric(row.cells[n]) for row in rows)] or others
    header_words = {n: set(words(titles[n])) if n < len(titles) else set() for n in numeric}
    times = [n for n in numeric if not any(map(_NOT_A_TIME.fullmatch, header_words[n]))]
    typical = [n for n in times if not any(map(_EXTREME.fullmatch, header_words[n]))]
    plain = [n for n in typical if not header_words[n] & (_MEAN | _MEDIAN)]
    # From the strongest evidence to the weakest. The first group that is not empty decides.
    choices = (
        [n for n in plain if header_words[n] & ROUND_TRIP_WORDS],
        [n for n in typical if header_words[n] & _MEAN],
        [n for n in typical if header_words[n] & _MEDIAN],
        [n for n in plain if header_words[n] and round_trip_unit(titles[n])],
        times,
        numeric,
    )
    best = next(filter(None, choices))
    if len(best) > 1:
        raise fault(table.path, line, f"the round trip could be any of {listed(best)}; choose with --rtt-column")
    if header_words[best[0]] & {"oneway", "owd"} or {"one", "way"} <= header_words[best[0]]:
        reading.warn_at(table.path, line, f"{label(best[0])} is taken as the whole round trip, and is not doubled")
    elif len(numeric) > 1 or not times:
        reading.warn_at(table.path, line, f"{label(best[0])} is taken as the round trip; --rtt-column settles it")
    return best[0]
