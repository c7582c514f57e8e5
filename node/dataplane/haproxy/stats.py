"""One reading of an HAProxy's statistics."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import lru_cache

from node.config.services import DEFAULT
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.layout import Count
from node.dataplane.haproxy.runtime import CommandRefused

CODES = ("1xx", "2xx", "3xx", "4xx", "5xx")
MIN_RAMP = 0.01
_ROLES = (layout.LOCAL, layout.TUNNELS, layout.PEERS)
_SERVER = "2"
_WRAP = 1 << 32  # of a stick table's counter
_TRACKED = re.compile(r"key=(\d+)(?:.*conn_cur=(\d+))?.*req_cnt=(\d+)")
_TRACKED_TOTALS = ("arrivals", "pinned", "waiting", "held", "held relays")
Key = tuple[str, ...]
Tracked = dict[int, tuple[int, int]]
"""By key, the requests that are open, and those in all."""


class StatsRow:
    """A line of `show stat`. Few of its 200 columns are read, so it is not made into a dict."""

    __slots__ = ("_columns", "_values")

    def __init__(self, columns: Mapping[str, int], line: str) -> None:
        self._columns, self._values = columns, next(csv.reader([line])) if '"' in line else line.split(",")

    def __getitem__(self, column: str) -> str:
        return self._values[self._columns[column]]

    def number(self, column: str) -> int:
        return int(self[column] or 0)

    @property
    def up(self) -> bool:
        return not self["status"].startswith(("DOWN", "MAINT"))

    @property
    def in_maintenance(self) -> bool:
        return self["status"].startswith("MAINT")

    @property
    def health(self) -> float:
        ramp = self.number("throttle") / 100 if self["throttle"] else 1.0
        return max(MIN_RAMP, min(1.0, ramp)) if self.up else 0.0

    @property
    def cause(self) -> str:
        """Of a server that is not up."""
        if self.in_maintenance:
            return f"HAProxy has it in {self['status']}"
        return ": ".join(filter(None, (self["check_desc"], self["last_chk"]))) or "its connections fail"


class InstanceStats:
    def __init__(self, statistics: str, table: str, earlier: "InstanceStats | None" = None) -> None:
        """A service that looks as it did in the `earlier` reading is not parsed again."""
        heading, *lines = statistics.splitlines() or [""]
        columns = _columns_of(heading)
        frontends: dict[str, StatsRow] = {}
        by_service: defaultdict[str, list[str]] = defaultdict(list)
        for line in lines:
            role, service = layout.split_section(line.partition(",")[0])
            if role in _ROLES:
                by_service[service].append(line)
            elif role in (layout.USERS, layout.RELAY):
                frontends[role] = StatsRow(columns, line)
        tracked: defaultdict[int, Tracked] = defaultdict(dict)
        for key, in_flight, requests in _TRACKED.findall(table):
            step, offset = divmod(int(key), layout.BASE_STEP)
            tracked[step * layout.BASE_STEP][offset] = int(in_flight or 0), int(requests)
        self.services: dict[str, ServiceStats] = {}
        try:
            self.users, self.relay = frontends[layout.USERS], frontends[layout.RELAY]
            for service in (DEFAULT, *by_service.keys() - {DEFAULT}):
                source, old = (
                    (by_service[service], tracked[layout.base(service)]),
                    earlier and earlier.services.get(service),
                )
                if len(by_service) == 1:
                    self.services[service] = ServiceStats(columns, *source, frontends)
                else:
                    self.services[service] = old if old and old.source == source else ServiceStats(columns, *source)
        except LookupError as error:
            raise CommandRefused(f"its statistics lack {error}") from None

    @property
    def rate(self) -> int:
        """Requests in the last second."""
        return self.users.number("req_rate") + self.relay.number("req_rate")


class ServiceStats:
    def __init__(
        self,
        columns: Mapping[str, int],
        lines: list[str],
        tracked: Tracked,
        frontends: Mapping[str, StatsRow] | None = None,
    ) -> None:
        """`frontends` are given if it has them to itself."""
        self.source, self.owns_frontends = (lines, tracked), frontends is not None
        sections: dict[str, StatsRow] = {}
        servers: dict[str, dict[str, StatsRow]] = {role: {} for role in _ROLES}
        for row in (StatsRow(columns, line) for line in lines):
            role = row["pxname"].partition(".")[0]
            if row["type"] == _SERVER:
                servers[role][row["svname"]] = row
            else:
                sections[role] = row
        self.local, self.tunnels, self.away = self._sections = [sections[role] for role in _ROLES]
        self.home = servers[layout.PEERS][layout.FALLBACK_SERVER]
        self.slots = {name: row for name, row in servers[layout.LOCAL].items() if not _is_own(name)}
        self.backends = {name: row for name, row in self.slots.items() if not ("." in name and row.in_maintenance)}
        """The slots, less the spare ones."""
        self.peers = {layout.site_of(name): row for name, row in servers[layout.PEERS].items() if not _is_own(name)}
        self.sites = {row.number("sid"): site for site, row in self.peers.items()}
        """By their numbers."""
        self.own_at = {site: tracked[number][0] for number, site in self.sites.items() if number in tracked}
        self.in_service = sum(row.number("scur") for row in self.slots.values())
        self.queued = self.local.number("qcur")
        # A request that has crossed to another backend is open in both.
        crossed = sum(row.number("scur") for rows in servers.values() for name, row in rows.items() if _is_own(name))
        self.open_requests = max(0, sum(row.number("scur") for row in self._sections) - crossed)
        self.rate = sum(row.number("rate") for row in self._sections)
        self.health = sum(row.health for row in self.backends.values()) / max(1, len(self.backends))
        self.backends_up = sum(row.up for row in self.backends.values()) / max(1, len(self.backends))
        self._totals = self._count(tracked) | (_count_at(frontends) if frontends else {})

    def since(self, earlier: "ServiceStats | None") -> Counter[Key]:
        """How each total has grown since an earlier reading of the same process, or since its start."""
        before = earlier._totals if earlier else {}
        growth: Counter[Key] = Counter()
        for key, total in self._totals.items() if earlier is not self else ():
            change = total - before.get(key, 0)
            if change < 0:  # it has wrapped, or somebody has cleared the counters
                change = change + _WRAP if key[0] in _TRACKED_TOTALS and change < -_WRAP // 2 else total
            if change:
                growth[key] = change
        return growth

    def _count(self, tracked: Tracked) -> dict[Key, int]:
        totals: dict[Key, int] = {
            ("offered",): self.local.number("stot"),
            ("completed",): sum(row.number(f"hrsp_{code}") for row in self.slots.values() for code in CODES[1:3]),
            ("retries",): sum(row.number("wretr") + row.number("wredis") for row in self._sections),
            ("error", "connection_limit_reached"): self.local.number("dreq"),
            ("error", "destination_unavailable"): sum(row.number("econ") for row in self._sections),
            ("error", "connection_terminated"): sum(row.number("eresp") for row in self._sections),
        }
        kinds = {Count.PINNED: "pinned", Count.WAITING: "waiting", Count.HELD_RELAYS: "held relays"}
        for key, (_, requests) in tracked.items():
            # Each entry of the table has a total of its own, since each expires by itself.
            if key >= Count.HELD:
                totals["held", str(key - Count.HELD)] = requests
            elif key in kinds:
                totals[kinds[Count(key)],] = requests
            if not self.owns_frontends and (key >= Count.HELD or key <= Count.MOVABLE):
                totals["arrivals", str(key)] = requests
        for site, row in self.peers.items():
            totals["sent", site] = row.number("stot") - row.number("wretr")
            totals["answered", site] = sum(row.number(f"hrsp_{code}") for code in CODES[:-1])
            totals["unanswered", site] = sum(map(row.number, ("wretr", "wredis", "econ", "eresp")))
        return totals


def _count_at(frontends: Mapping[str, StatsRow]) -> dict[Key, int]:
    users = frontends[layout.USERS]
    totals: dict[Key, int] = {
        ("arrivals",): users.number("req_tot"),
        ("error", "http_request_error"): users.number("ereq"),
    }
    for origin, row in (("user", users), ("peer", frontends[layout.RELAY])):
        totals |= {("ended", origin, code): row.number(f"hrsp_{code}") for code in CODES}
    return totals


@lru_cache(maxsize=4)
def _columns_of(heading: str) -> dict[str, int]:
    return {name: index for index, name in enumerate(heading.removeprefix("# ").split(","))}


def _is_own(server: str) -> bool:
    return server.startswith(layout.INTERNAL_PREFIX)
