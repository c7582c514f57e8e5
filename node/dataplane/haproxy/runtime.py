"""A conversation with one HAProxy process over its runtime API."""

import asyncio
import socket
from collections.abc import Set
from pathlib import Path
from typing import Self

from node.dataplane.haproxy.layout import RING, Acl

MAX_ANSWER_BYTES = 4 << 20
MAX_EVENT_BYTES = 1 << 20  # in one reading
MAX_EVENT_LINES = 500
_PROMPT = b"\n> "


class Refused(Exception):
    """HAProxy answers, but not as it should."""


class Runtime:
    """The connection stays with its process, so no reading or command ever goes to the wrong side of a reload."""

    def __init__(self, path: Path, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._path = path
        self._reader, self._writer = reader, writer
        self._events: socket.socket | None = None
        self._unfinished = b""
        self._patterns: dict[Acl, Set[str]] = {}

    @classmethod
    async def connect(cls, path: Path) -> Self:
        runtime = cls(path, *await asyncio.open_unix_connection(str(path), limit=MAX_ANSWER_BYTES))
        try:
            await runtime.ask("prompt")
        except BaseException:
            runtime.close()
            raise
        return runtime

    async def ask(self, *commands: str) -> list[str]:
        """The answer to each command. Raises OSError if the connection ends."""
        if self._writer.is_closing():
            raise ConnectionError("it closed the connection")
        self._writer.write("".join(f"{command}\n" for command in commands).encode())
        try:
            answers = [await self._reader.readuntil(_PROMPT) for _ in commands]
        except asyncio.IncompleteReadError:
            raise ConnectionError("it closed the connection") from None
        except asyncio.LimitOverrunError:
            raise Refused(f"an answer is longer than {MAX_ANSWER_BYTES:,} bytes") from None
        return [answer.removesuffix(_PROMPT).decode(errors="replace").strip() for answer in answers]

    async def order(self, command: str, success: str = "") -> str:
        """Raises Refused unless the answer holds `success`, or is empty where no text is expected."""
        (answer,) = await self.ask(command)
        if success not in answer if success else answer:
            # The first line only: a payload may be a private key.
            raise Refused(f"`{command.splitlines()[0]}` got {answer.lstrip('+ ' + chr(10))[:200]!r}")
        return answer

    async def variable(self, name: str) -> str | None:
        (answer,) = await self.ask(f"get var {name}")
        return answer.partition("value=<")[2].removesuffix(">") or None

    async def fill(self, acl: Acl, patterns: Set[str]) -> None:
        """Adds before it removes, so that what matches both before and after matches throughout."""
        present = self._patterns.pop(acl, None)
        if present is None:
            (listing,) = await self.ask(f"show acl #{acl}")
            present = {line.partition(" ")[2] for line in listing.splitlines() if line.startswith("0x")}
        for verb, changes in (("add", patterns - present), ("del", present - patterns)):
            for pattern in changes:
                await self.order(f"{verb} acl #{acl} {pattern}")
        self._patterns[acl] = patterns

    def events(self) -> list[str]:
        """The newest lines logged since the last call. The event loop does not watch for them: each would wake it."""
        if self._events is None:
            self._events, self._unfinished = socket.socket(socket.AF_UNIX), b""
            self._events.setblocking(False)
            self._events.connect(str(self._path))
            self._events.send(f"show events {RING} -w -n\n".encode())
            return []
        try:
            data = self._events.recv(MAX_EVENT_BYTES)
        except BlockingIOError:
            return []
        except OSError:
            data = b""
        if not data:  # HAProxy closes it after a quiet spell
            self._events.close()
            self._events = None
            return self.events()
        *lines, unfinished = (self._unfinished + data).split(b"\n")
        self._unfinished = unfinished[:MAX_EVENT_BYTES]
        return [line.decode(errors="replace") for line in lines[-MAX_EVENT_LINES:]]

    def close(self) -> None:
        self._writer.close()
        if self._events:
            self._events.close()
