"""One reading of an HAProxy's statistics."""

import csv
import re
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

from node.dataplane.haproxy import layout
from node.dataplane.haproxy.runtime import Refused

CODES = ("1xx", "2xx", "3xx", "4xx", "5xx")
MIN_RAMP = 0.01
_FRONTEND, _BACKEND, _SERVER = "0", "1", "2"
_WRAP = 1 << 32  # of a stick table's counter
Key = tuple[str, ...]


class Row:
    """A line of `show stat`. Few of its 200 columns are read, so it is not made into a dict."""

    __slots__ = ("_columns", "_values")

    def __init__(self, columns: Mapping[str, int], values: list[str]) -> None:
        self._columns, self._values = columns, values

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


class Reading:
    def __init__(self, statistics: str, pinned_table: str) -> None:
        heading, _, lines = statistics.partition("\n")
        columns = _columns_of(heading)
        proxies: dict[tuple[str, str], Row] = {}
        servers: dict[str, dict[str, Row]] = {layout.LOCAL: {}, layout.TUNNELS: {}, layout.PEERS: {}}
        try:
            for row in (Row(columns, values) for values in csv.reader(lines.splitlines())):
                if row["type"] != _SERVER:
                    proxies[row["pxname"], row["type"]] = row
                elif row["pxname"] in servers:
                    servers[row["pxname"]][row["svname"]] = row
            self.users, self.relay = (proxies[name, _FRONTEND] for name in (layout.USERS, layout.RELAY))
            self.local, self.tunnels, self.away = (proxies[name, _BACKEND] for name in servers)
            self.home = servers[layout.PEERS][layout.HOME_SERVER]
        except LookupError as error:
            raise Refused(f"its statistics lack {error}") from None
        self.backends = {name: row for name, row in servers[layout.LOCAL].items() if _is_backend(name)}
        self.peers = {layout.site_of(name): row for name, row in servers[layout.PEERS].items() if not _is_own(name)}
        self._inner = [row for rows in servers.values() for name, row in rows.items() if _is_own(name)]
        self._tracked = {int(key): int(count) for key, count in re.findall(r"key=(\d+).*req_cnt=(\d+)", pinned_table)}
        self._totals = self._count()

    @property
    def in_service(self) -> int:
        return sum(row.number("scur") for row in self.backends.values())

    @property
    def in_flight(self) -> int:
        """A request that has crossed to another backend is open in both."""
        opened = sum(row.number("scur") for row in (self.local, self.tunnels, self.away))
        return max(0, opened - sum(row.number("scur") for row in self._inner))

    @property
    def health(self) -> float:
        return sum(row.health for row in self.backends.values()) / max(1, len(self.backends))

    @property
    def backends_up(self) -> float:
        return sum(row.up for row in self.backends.values()) / max(1, len(self.backends))

    @property
    def rate(self) -> int:
        """Requests in the last second."""
        return self.users.number("req_rate") + self.relay.number("req_rate")

    def since(self, earlier: "Reading | None") -> Counter[Key]:
        """How each total has grown since an earlier reading of the same process, or since its start."""
        before = earlier._totals if earlier else {}
        growth: Counter[Key] = Counter()
        for key, total in self._totals.items():
            change = total - before.get(key, 0)
            if change < 0:  # it has wrapped, or somebody has cleared the counters
                change = change + _WRAP if key in (("pinned",), ("waiting",)) and change < -_WRAP // 2 else total
            growth[key] = change
        return growth

    def _count(self) -> dict[Key, int]:
        backends = (self.local, self.tunnels, self.away)
        totals: dict[Key, int] = {
            ("arrivals",): self.users.number("req_tot"),
            ("pinned",): self._tracked.get(layout.PINNED_KEY, 0),
            ("waiting",): self._tracked.get(layout.WAITING_KEY, 0),
            ("offered",): self.local.number("stot"),
            ("completed",): sum(row.number(f"hrsp_{code}") for row in self.backends.values() for code in CODES[1:3]),
            ("retries",): sum(row.number("wretr") + row.number("wredis") for row in backends),
            ("error", "http_request_error"): self.users.number("ereq"),
            ("error", "connection_limit_reached"): self.local.number("dreq"),
            ("error", "destination_unavailable"): sum(row.number("econ") for row in backends),
            ("error", "connection_terminated"): sum(row.number("eresp") for row in backends),
        }
        for origin, row in (("user", self.users), ("peer", self.relay)):
            totals |= {("ended", origin, code): row.number(f"hrsp_{code}") for code in CODES}
        return totals | {("sent", site): row.number("lbtot") for site, row in self.peers.items()}


@lru_cache(maxsize=4)
def _columns_of(heading: str) -> dict[str, int]:
    return {name: index for index, name in enumerate(heading.removeprefix("# ").split(","))}


def _is_backend(server: str) -> bool:
    return server.startswith(layout.BACKEND_PREFIX)


def _is_own(server: str) -> bool:
    return server.startswith(layout.OWN_PREFIX)
