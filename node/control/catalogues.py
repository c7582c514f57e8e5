"""Which named services each peer has, and on what terms. It is asked again when its record says they changed."""

from collections.abc import Mapping
from itertools import islice

from node.peer.service_messages import Catalogue

ASK_AGAIN_MS = 1000
ASKED_AT_ONCE = 8
Edition = tuple[int, int]
"""A peer's boot, and the version of its terms."""


class Catalogues:
    def __init__(self) -> None:
        self._held: dict[str, tuple[Edition, Mapping[str, int]]] = {}
        self._ask_at_ms: dict[str, float] = {}

    def terms(self, peer: str) -> Mapping[str, int]:
        return self._held[peer][1] if peer in self._held else {}

    def expect(self, peer: str, edition: Edition | None, now_ms: float) -> None:
        """The peer's record names this edition. None if it has no services, or is gone."""
        held = self._held[peer][0] if peer in self._held else None
        if held and (edition is None or edition[0] != held[0]):
            del self._held[peer]
            held = None
        if edition is None or (held and held >= edition):
            self._ask_at_ms.pop(peer, None)
        else:
            self._ask_at_ms.setdefault(peer, now_ms)

    def due(self, now_ms: float) -> list[str]:
        """The peers to ask now."""
        peers = list(islice((peer for peer, at_ms in self._ask_at_ms.items() if at_ms <= now_ms), ASKED_AT_ONCE))
        for peer in peers:
            del self._ask_at_ms[peer]  # to the back of the line
            self._ask_at_ms[peer] = now_ms + ASK_AGAIN_MS
        return peers

    def take(self, peer: str, boot: int, catalogue: Catalogue) -> None:
        """`boot` is that of the peer's record. One that is late, or that nobody asked for, is ignored."""
        edition = boot, catalogue.terms_version
        if peer in self._ask_at_ms and (peer not in self._held or edition > self._held[peer][0]):
            self._held[peer] = edition, catalogue.terms
