"""A client for HAProxy's runtime API, the command line on its `stats socket`.

Everything that the daemon reads from HAProxy or sets in it goes through `RuntimeApi`. The commands are described in
section 9.3 of HAProxy's management guide.
"""

import asyncio
import re
import socket
from collections import defaultdict
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Self

from node.dataplane.haproxy.layout import BASE_STEP, RING, Acl

MAX_REPLY_BYTES = 4 << 20
MAX_LOG_BYTES = 1 << 20
MAX_LOG_LINES = 500
"""One poll reads at most MAX_LOG_BYTES of the log, and thins them to this many lines, which bounds its work."""
MAX_QUOTED_CHARACTERS = 200
"""How much of an unexpected reply an error message quotes."""
_PROMPT = b"\n> "


class CommandRefused(Exception):
    """HAProxy's reply is not the expected one."""


def argument(path: Path) -> str:
    """Escapes a path as one word of a command. `support.py` has already refused paths with control characters."""
    return re.sub(r"([\\; ])", r"\\\1", str(path))


class RuntimeApi:
    """A lasting connection to one HAProxy process.

    After a reload the connection stays with the old process, so a command that follows from a reading never reaches
    another process than the one that was read.
    """

    def __init__(self, path: Path, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._path = path
        self._reader = reader
        self._writer = writer
        self._log_socket: socket.socket | None = None
        self._partial_line = b""
        self._contents: dict[tuple[str, str], defaultdict[int, Mapping[str, str]]] = {}
        """A cache of each ACL's and map's entries, grouped by the base of the service that they belong to."""
        self.version: tuple[int, ...] = ()
        """HAProxy's major and minor version. The caller fills it in, as it does `ca_file`."""
        self.ca_file = Path()
        """The CA file that HAProxy has loaded to verify other sites."""

    @classmethod
    async def connect(cls, path: Path) -> Self:
        """Connects in interactive mode, in which the connection stays open and a prompt ends each reply."""
        runtime = cls(path, *await asyncio.open_unix_connection(str(path), limit=MAX_REPLY_BYTES))
        try:
            await runtime.ask("prompt")
        except BaseException:
            runtime.close()
            raise
        return runtime

    async def ask(self, *commands: str) -> list[str]:
        """Sends the commands together, and returns the reply to each. Raises OSError if the connection ends."""
        if self._writer.is_closing():
            raise ConnectionError("it closed the connection")
        self._writer.write("".join(f"{command}\n" for command in commands).encode())
        try:
            replies = [await self._reader.readuntil(_PROMPT) for _ in commands]
        except asyncio.IncompleteReadError:
            raise ConnectionError("it closed the connection") from None
        except asyncio.LimitOverrunError:
            raise CommandRefused(f"a reply is longer than {MAX_REPLY_BYTES:,} bytes") from None
        return [reply.removesuffix(_PROMPT).decode(errors="replace").strip() for reply in replies]

    async def execute(self, command: str, success: str = "") -> None:
        """Raises CommandRefused unless the reply contains `success` or, if that is not given, is empty."""
        (reply,) = await self.ask(command)
        succeeded = success in reply if success else not reply
        if not succeeded:
            raise _refusal(command, reply)

    async def variable(self, name: str) -> str:
        """The value of a process-wide variable, or "" if it is not set."""
        (reply,) = await self.ask(f"get var {name}")
        return reply.partition("value=<")[2].removesuffix(">")

    async def acl_patterns(self, acl: Acl) -> Set[str]:
        """The patterns of an ACL that matches strings."""
        return (await self._list("acl", f"#{acl}"))[0].keys()

    async def set_acl(self, acl: Acl, patterns: Set[str], base: int = 0) -> None:
        """Replaces the ACL's patterns for the service at `base`. Patterns that are not numbers all have the base 0."""
        await self._replace("acl", f"#{acl}", base, dict.fromkeys(patterns, ""))

    async def map_entries(self, name: str, base: int, reread: bool) -> Mapping[str, str]:
        """The map's entries for the service at `base`. They come from the cache, unless `reread` is set."""
        if reread:
            self._contents.pop(("map", name), None)
        return (await self._list("map", name))[base]

    async def set_map(self, name: str, base: int, entries: Mapping[str, str]) -> None:
        """Replaces the map's entries for the service at `base`."""
        await self._replace("map", name, base, entries)

    async def _list(self, kind: str, name: str) -> defaultdict[int, Mapping[str, str]]:
        if (kind, name) not in self._contents:
            (listing,) = await self.ask(f"show {kind} {name}")
            groups: dict[int, dict[str, str]] = {}
            for _pointer, key, *value in (line.split(" ") for line in listing.splitlines() if line.startswith("0x")):
                is_numeric = key.replace(":", "", 1).isdigit()
                base = int(key.partition(":")[0]) // BASE_STEP * BASE_STEP if is_numeric else 0
                groups.setdefault(base, {})[key] = "".join(value)
            self._contents[kind, name] = defaultdict(dict, groups)
        return self._contents[kind, name]

    async def _replace(self, kind: str, name: str, base: int, wanted: Mapping[str, str]) -> None:
        """Sends only the differences. It adds before it deletes, so what matches before and after always matches."""
        contents = await self._list(kind, name)
        if (current := contents[base]) == wanted:
            return
        commands = [
            f"{'set' if key in current else 'add'} {kind} {name} {key} {value}".rstrip()
            for key, value in wanted.items()
            if current.get(key) != value
        ]
        commands += (f"del {kind} {name} {key}" for key in current if key not in wanted)
        # If a command fails, the cache stays empty and the next call reads what HAProxy really has.
        del self._contents[kind, name]
        for command, reply in zip(commands, await self.ask(*commands), strict=True):
            if reply and not command.startswith("del map"):  # HAProxy itself deletes a forced pick when it uses it
                raise _refusal(command, reply)
        contents[base] = dict(wanted)
        self._contents[kind, name] = contents

    def read_log(self) -> tuple[list[str], int]:
        """The lines logged to the ring buffer since the last call, and how many lines each of them stands for.

        The log has a connection of its own. The event loop does not watch it, or every line would wake the daemon.
        """
        if self._log_socket is None:
            self._partial_line = b""
            self._log_socket = socket.socket(socket.AF_UNIX)
            self._log_socket.setblocking(False)
            self._log_socket.connect(str(self._path))
            self._log_socket.send(f"show events {RING} -w -n\n".encode())
            return [], 1
        try:
            data = self._log_socket.recv(MAX_LOG_BYTES)
        except BlockingIOError:
            return [], 1
        except OSError:
            data = b""
        if not data:  # HAProxy closes the connection after a quiet spell
            self._log_socket.close()
            self._log_socket = None
            return self.read_log()
        *lines, partial = (self._partial_line + data).split(b"\n")
        self._partial_line = partial[:MAX_LOG_BYTES]
        step = 1 + len(lines) // MAX_LOG_LINES
        return [line.decode(errors="replace") for line in lines[::step]], step

    def close(self) -> None:
        self._writer.close()
        if self._log_socket:
            self._log_socket.close()


def _refusal(command: str, reply: str) -> CommandRefused:
    # Only the command's first line is quoted, since its payload may be a private key.
    quoted = reply.lstrip("+ \n")[:MAX_QUOTED_CHARACTERS]
    return CommandRefused(f"`{command.splitlines()[0]}` got {quoted!r}")
