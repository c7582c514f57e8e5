"""Warnings that others can provoke: each is logged once in a while, and shown in the status while it lasts."""

import logging

from node.clock import now_ms

log = logging.getLogger("nearload")

REPEAT_MS = 60_000
SHOWN_MS = 15_000
MAX_COMPLAINTS = 32
MAX_CHARACTERS = 400


class RecentWarnings:
    def __init__(self) -> None:
        self._logged_ms: dict[str, float] = {}
        self._seen_ms: dict[str, float] = {}

    def add(self, text: str) -> None:
        text = "".join(char if char.isprintable() else " " for char in text[:MAX_CHARACTERS])
        self.log(text)
        if text in self._logged_ms:
            self._seen_ms = {old: self._seen_ms[old] for old in self.current()} | {text: now_ms()}

    def log(self, text: str) -> None:
        now = now_ms()
        self._logged_ms = {old: at_ms for old, at_ms in self._logged_ms.items() if now - at_ms < REPEAT_MS}
        if text not in self._logged_ms and len(self._logged_ms) < MAX_COMPLAINTS:
            self._logged_ms[text] = now
            log.warning("%s", text)

    def current(self) -> list[str]:
        return [text for text, at_ms in self._seen_ms.items() if now_ms() - at_ms < SHOWN_MS]
