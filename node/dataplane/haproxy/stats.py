"""Parses one *reading* of an HAProxy process: the replies to `show stat` and to `show table` for the counting table.

`instance.py` takes a reading at each poll. The columns are described in section 9.1 of HAProxy's management guide.
Those used most are `scur` (current sessions), `slim` (their limit), `stot` (sessions in all) and `qcur` (queued).
"""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from node.config.services import DEFAULT
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.layout import Count
from node.dataplane.haproxy.runtime import CommandRefused

STATUS_CLASSES = ("1xx", "2xx", "3xx", "4xx", "5xx")
MIN_RAMP = 0.01
"""The least health of a server that is up, so that one at the start of its slow start does not count as down."""
_ROLES = (layout.LOCAL, layout.TUNNELS, layout.PEERS)
_SERVER_TYPE = "2"
_TABLE_LINE = re.compile(r"key=(\d+)(?:.*conn_cur=(\d+))?.*req_cnt=(\d+)")
_TABLE_WRAP = 1 << 32
"""A stick table's counters have 32 bits."""
_TABLE_COUNTERS = ("arrivals", "pinned", "waiting", "held", "held relays")
"""The counters that may come from the stick table, and so may wrap."""

CounterKey = tuple[str, ...]
"""A counter's name, followed by its labels, such as `("sent", "paris")`. `ServiceStats._count` lists them."""


class _TableEntry(NamedTuple):
    in_flight: int
    requests: int


class StatsRow:
    """A line of `show stat`. Few of its 200 columns are read, so it is not made into a dict."""

    __slots__ = ("_columns", "_values")

    def __init__(self, columns: Mapping[str, int], line: str) -> None:
        self._columns = columns
        self._values = next(csv.reader([line])) if '"' in line else line.split(",")

    def __getitem__(self, column: str) -> str:
        return self._values[self._columns[column]]

    def number(self, column: str) -> int:
        return int(self[column] or 0)

    @property
    def up(self) -> bool:
        return not (self.fails_checks or self.in_maintenance)

    @property
    def fails_checks(self) -> bool:
        return self["status"].startswith("DOWN")

    @property
    def in_maintenance(self) -> bool:
        return self["status"].startswith("MAINT")

    @property
    def health(self) -> float:
        """0 for a server that is not up, and otherwise how far its slow start has come, up to 1."""
        ramp = self.number("throttle") / 100 if self["throttle"] else 1.0
        return max(MIN_RAMP, min(1.0, ramp)) if self.up else 0.0

    @property
    def cause(self) -> str:
        """Why a server is not up, for a warning."""
        if self.in_maintenance:
            return f"HAProxy has it in {self['status']}"
        return ": ".join(filter(None, (self["check_desc"], self["last_chk"]))) or "its connections fail"


class InstanceStats:
    """A whole reading. A service whose lines are unchanged since the `earlier` one keeps its `ServiceStats` object."""

    def __init__(self, statistics: str, table: str, earlier: "InstanceStats | None" = None) -> None:
        heading, *lines = statistics.splitlines() or [""]
        columns = _columns_of(heading)
        frontends: dict[str, StatsRow] = {}
        lines_of: defaultdict[str, list[str]] = defaultdict(list)
        for line in lines:
            role, service = layout.split_section(line.partition(",")[0])
            if role in _ROLES:
                lines_of[service].append(line)
            elif role in (layout.USERS, layout.RELAY):
                frontends[role] = StatsRow(columns, line)
        entries_at: defaultdict[int, dict[int, _TableEntry]] = defaultdict(dict)
        for key, in_flight, requests in _TABLE_LINE.findall(table):
            offset = int(key) % layout.BASE_STEP
            entries_at[int(key) - offset][offset] = _TableEntry(int(in_flight or 0), int(requests))
        self.services: dict[str, ServiceStats] = {}
        try:
            self.users, self.relay = frontends[layout.USERS], frontends[layout.RELAY]
            for service in (DEFAULT, *lines_of.keys() - {DEFAULT}):
                source = lines_of[service], entries_at[layout.base(service)]
                old = earlier.services.get(service) if earlier else None
                if len(lines_of) == 1:
                    self.services[service] = ServiceStats(columns, *source, frontends)
                else:
                    self.services[service] = old if old and old.source == source else ServiceStats(columns, *source)
        except LookupError as error:
            raise CommandRefused(f"its statistics lack {error}") from None

    @property
    def rate(self) -> int:
        """The requests in the last second."""
        return self.users.number("req_rate") + self.relay.number("req_rate")


class ServiceStats:
    """One service's part of a reading. `frontends` are given if it is the only service, so their counts are its own."""

    def __init__(
        self,
        columns: Mapping[str, int],
        lines: list[str],
        table: Mapping[int, _TableEntry],
        frontends: Mapping[str, StatsRow] | None = None,
    ) -> None:
        self.source = lines, table
        self.owns_frontends = frontends is not None
        sections: dict[str, StatsRow] = {}
        servers: dict[str, dict[str, StatsRow]] = {role: {} for role in _ROLES}
        internal: dict[tuple[str, str], StatsRow] = {}
        for row in (StatsRow(columns, line) for line in lines):
            role = row["pxname"].partition(".")[0]
            if row["type"] != _SERVER_TYPE:
                sections[role] = row
            elif row["svname"].startswith(layout.INTERNAL_PREFIX):
                internal[role, row["svname"]] = row
            else:
                servers[role][row["svname"]] = row
        self._sections = [sections[role] for role in _ROLES]
        self._local = sections[layout.LOCAL]
        self.tunnels = sections[layout.TUNNELS]
        self.fallback = internal[layout.PEERS, layout.FALLBACK_SERVER]
        self.slots = servers[layout.LOCAL]
        """The backends' servers by name, with the spare ones that wait for an address."""
        self.backends = {name: row for name, row in self.slots.items() if not ("." in name and row.in_maintenance)}
        """`slots` without the unused spares."""
        self.peers = {layout.site_of(name): row for name, row in servers[layout.PEERS].items()}
        self.peers_by_id = {row.number("sid"): site for site, row in self.peers.items()}
        self.in_flight_at = {site: table[id_].in_flight for id_, site in self.peers_by_id.items() if id_ in table}
        """This HAProxy's requests at each peer."""
        self.in_service = sum(row.number("scur") for row in self.slots.values())
        self.queued = self._local.number("qcur")
        # A request that has crossed to another section through an internal server is open in both.
        crossed = sum(row.number("scur") for row in internal.values())
        self.open_requests = max(0, self._sum("scur") - crossed)
        self.rate = self._sum("rate")
        self.health = sum(row.health for row in self.backends.values()) / max(1, len(self.backends))
        self.backends_up = sum(row.up for row in self.backends.values()) / max(1, len(self.backends))
        self._counters = self._count(table) | (_count_frontends(frontends) if frontends else {})

    def since(self, earlier: "ServiceStats | None") -> Counter[CounterKey]:
        """How much each counter has grown since an earlier reading of the same process, or else since its start."""
        growth: Counter[CounterKey] = Counter()
        if earlier is self:
            return growth
        before = earlier._counters if earlier else {}
        for key, total in self._counters.items():
            change = total - before.get(key, 0)
            if change < 0:  # the counter has wrapped, or an operator has cleared it
                has_wrapped = key[0] in _TABLE_COUNTERS and change < -_TABLE_WRAP // 2
                change = change + _TABLE_WRAP if has_wrapped else total
            if change:
                growth[key] = change
        return growth

    def _sum(self, column: str) -> int:
        return sum(row.number(column) for row in self._sections)

    def _count(self, table: Mapping[int, _TableEntry]) -> dict[CounterKey, int]:
        counters: dict[CounterKey, int] = {
            ("offered",): self._local.number("stot"),
            ("completed",): sum(row.number("hrsp_2xx") + row.number("hrsp_3xx") for row in self.slots.values()),
            ("retries",): self._sum("wretr") + self._sum("wredis"),
            ("error", "connection_limit_reached"): self._local.number("dreq"),
            ("error", "destination_unavailable"): self._sum("econ"),
            ("error", "connection_terminated"): self._sum("eresp"),
        }
        names = {Count.PINNED: "pinned", Count.WAITING: "waiting", Count.HELD_RELAYS: "held relays"}
        for key, entry in table.items():
            # The entries are not summed here, since each one expires by itself and then starts again from 0.
            if key >= Count.HELD:
                counters["held", str(key - Count.HELD)] = entry.requests
            elif key in names:
                counters[names[Count(key)],] = entry.requests
            if not self.owns_frontends and (key >= Count.HELD or key <= Count.MOVABLE):
                counters["arrivals", str(key)] = entry.requests
        for site, row in self.peers.items():
            counters["sent", site] = row.number("stot") - row.number("wretr")
            counters["bytes", site, "sent"], counters["bytes", site, "received"] = row.number("bin"), row.number("bout")
            counters["responded", site] = sum(row.number(f"hrsp_{code}") for code in STATUS_CLASSES if code != "5xx")
            counters["no response", site] = sum(map(row.number, ("wretr", "wredis", "econ", "eresp")))
        return counters


def _count_frontends(frontends: Mapping[str, StatsRow]) -> dict[CounterKey, int]:
    users = frontends[layout.USERS]
    counters: dict[CounterKey, int] = {
        ("arrivals",): users.number("req_tot"),
        ("error", "http_request_error"): users.number("ereq"),
    }
    for origin, row in (("user", users), ("peer", frontends[layout.RELAY])):
        counters |= {("ended", origin, code): row.number(f"hrsp_{code}") for code in STATUS_CLASSES}
    return counters


@lru_cache(maxsize=4)
def _columns_of(heading: str) -> dict[str, int]:
    return {name: index for index, name in enumerate(heading.removeprefix("# ").split(","))}
