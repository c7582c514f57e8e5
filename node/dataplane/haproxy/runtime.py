"""A conversation with one HAProxy process over its runtime API."""

import asyncio
import socket
from collections import defaultdict
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Self

from node.dataplane.haproxy.layout import BASE_STEP, RING, Acl

MAX_ANSWER_BYTES = 4 << 20
MAX_EVENT_BYTES = 1 << 20  # in one reading
MAX_EVENT_LINES = 500
_PROMPT = b"\n> "


class CommandRefused(Exception):
    """HAProxy answers, but not as it should."""


class RuntimeApi:
    """The connection stays with its process, so no reading or command ever goes to the wrong side of a reload."""

    def __init__(self, path: Path, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._path = path
        self._reader, self._writer = reader, writer
        self._events: socket.socket | None = None
        self._unfinished = b""
        self._listed: dict[tuple[str, str], defaultdict[int, Mapping[str, str]]] = {}
        """What each ACL and map holds, by the base of each service."""
        self.version: tuple[int, ...] = ()
        self.ca_file = Path()
        """The one that its configuration names for peers."""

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
            raise CommandRefused(f"an answer is longer than {MAX_ANSWER_BYTES:,} bytes") from None
        return [answer.removesuffix(_PROMPT).decode(errors="replace").strip() for answer in answers]

    async def execute(self, command: str, success: str = "") -> str:
        """Raises Refused unless the answer holds `success`, or is empty where no text is expected."""
        (answer,) = await self.ask(command)
        if success not in answer if success else answer:
            # The first line only: a payload may be a private key.
            raise CommandRefused(f"`{command.splitlines()[0]}` got {answer.lstrip('+ ' + chr(10))[:200]!r}")
        return answer

    async def variable(self, name: str) -> str | None:
        (answer,) = await self.ask(f"get var {name}")
        return answer.partition("value=<")[2].removesuffix(">") or None

    async def set_acl(self, acl: Acl, patterns: Set[str], base: int = 0) -> None:
        """Patterns that are not numbers all have the base 0."""
        await self._fill("acl", f"#{acl}", base, dict.fromkeys(patterns, ""))

    async def set_map(self, name: str, base: int, entries: Mapping[str, str]) -> None:
        await self._fill("map", name, base, entries)

    async def entries(self, name: str, base: int, reread: bool) -> Mapping[str, str]:
        if reread:
            self._listed.pop(("map", name), None)
        return (await self._list("map", name))[base]

    async def _list(self, kind: str, name: str) -> defaultdict[int, Mapping[str, str]]:
        if (kind, name) not in self._listed:
            (listing,) = await self.ask(f"show {kind} {name}")
            groups: dict[int, dict[str, str]] = {}
            for _, key, *value in (line.split(" ") for line in listing.splitlines() if line.startswith("0x")):
                is_number = key.replace(":", "", 1).isdigit()
                base = int(key.partition(":")[0]) // BASE_STEP * BASE_STEP if is_number else 0
                groups.setdefault(base, {})[key] = "".join(value)
            self._listed[kind, name] = defaultdict(dict, groups)
        return self._listed[kind, name]

    async def _fill(self, kind: str, name: str, base: int, wanted: Mapping[str, str]) -> None:
        """Adds before it removes, so that what matches both before and after matches throughout."""
        listed = await self._list(kind, name)
        if (in_flight := listed[base]) == wanted:
            return
        commands = [
            f"{'set' if key in in_flight else 'add'} {kind} {name} {key} {value}".rstrip()
            for key, value in wanted.items()
            if in_flight.get(key) != value
        ]
        commands += (f"del {kind} {name} {key}" for key in in_flight if key not in wanted)
        del self._listed[kind, name]
        for command, answer in zip(commands, await self.ask(*commands), strict=True):
            if answer and not command.startswith("del map"):  # a ticket may have been used meanwhile
                raise CommandRefused(f"`{command}` got {answer[:200]!r}")
        listed[base] = dict(wanted)
        self._listed[kind, name] = listed

    def events(self) -> tuple[list[str], int]:
        """The lines logged since the last call, and for how many each stands.

        The event loop does not watch for them: each would wake it.
        """
        if self._events is None:
            self._events, self._unfinished = socket.socket(socket.AF_UNIX), b""
            self._events.setblocking(False)
            self._events.connect(str(self._path))
            self._events.send(f"show events {RING} -w -n\n".encode())
            return [], 1
        try:
            data = self._events.recv(MAX_EVENT_BYTES)
        except BlockingIOError:
            return [], 1
        except OSError:
            data = b""
        if not data:  # HAProxy closes it after a quiet spell
            self._events.close()
            self._events = None
            return self.events()
        *lines, unfinished = (self._unfinished + data).split(b"\n")
        self._unfinished = unfinished[:MAX_EVENT_BYTES]
        step = 1 + len(lines) // MAX_EVENT_LINES
        return [line.decode(errors="replace") for line in lines[::step]], step

    def close(self) -> None:
        self._writer.close()
        if self._events:
            self._events.close()
