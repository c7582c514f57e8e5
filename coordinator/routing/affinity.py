"""Affinity's memory: where each key was last served."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Backend = TypeVar("Backend")
FORGOTTEN_AT_ONCE = 1000


class AffinityEntry(Generic[Backend]):
    """The two are apart, because a key that this site sends to a peer may also be relayed here by another."""

    __slots__ = ("backend", "seen_ms", "site")

    def __init__(self) -> None:
        self.site: str | None = None
        """Where this site's users' requests with the key go."""
        self.backend: Backend | None = None
        """Where the key runs when it runs at this site."""
        self.seen_ms = 0.0


class AffinityTable(Generic[Backend]):
    def __init__(self, max_keys: int, idle_ms: float) -> None:
        self.max_keys, self.idle_ms = max_keys, idle_ms
        self.evicted = 0
        """The keys that were forgotten for lack of room."""
        self._by_key: OrderedDict[Hashable, AffinityEntry[Backend]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._by_key)

    def of(self, key: Hashable, now_ms: float) -> AffinityEntry[Backend]:
        """A new key gets an empty place, for the caller to fill."""
        place = self._by_key.pop(key, None)
        if place is None or now_ms - place.seen_ms > self.idle_ms:
            place = AffinityEntry()
            if len(self._by_key) >= self.max_keys:
                self._by_key.popitem(last=False)
                self.evicted += 1
        place.seen_ms = now_ms
        self._by_key[key] = place
        return place

    def sweep(self, now_ms: float) -> None:
        keys = self._by_key
        for _ in range(min(len(keys), FORGOTTEN_AT_ONCE)):
            if len(keys) <= self.max_keys and now_ms - next(iter(keys.values())).seen_ms <= self.idle_ms:
                break
            keys.popitem(last=False)
