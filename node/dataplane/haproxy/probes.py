"""The tickets of one jury in one HAProxy process."""

from collections.abc import Callable, Container

from coordinator.routing.forced_picks import ForcedPicks
from coordinator.routing.outliers import OutlierDetector, PairedProbe
from node.dataplane.haproxy.maps import forced_pick_entry


class PairedProbes:
    def __init__(
        self, outliers: OutlierDetector[str], first_key: int, server_of: Callable[[str], tuple[int, str]]
    ) -> None:
        """`server_of` gives a target's number, and the name of its server."""
        self.forced_picks = ForcedPicks(outliers)
        self.entries: dict[str, str] = {}
        """The tickets that HAProxy should hold."""
        self._targets: dict[str, str] = {}
        self._first_key, self._server_of = first_key, server_of

    def renew(
        self,
        unused: Container[str],
        usable: Container[str],
        requests: int,
        now_ms: float,
        target_of: Callable[[PairedProbe[str]], str | None],
    ) -> None:
        """`unused` has the keys of the tickets that HAProxy still holds."""
        outliers = self.forced_picks.outliers
        outliers.sweep(now_ms)
        self._targets = {
            key: name for key, name in self._targets.items() if outliers.cases and key in unused and name in usable
        }
        self.entries = {key: self.entries[key] for key in self._targets}
        written = self.forced_picks.write(
            requests, len(self.entries), now_ms, lambda probe: name if (name := target_of(probe)) in usable else None
        )
        for forced_pick, name in written.items():
            key, value = forced_pick_entry(
                self._first_key, forced_pick, *self._server_of(name), name in outliers.ejected
            )
            self.entries[key], self._targets[key] = value, name
