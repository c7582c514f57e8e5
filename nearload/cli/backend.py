"""`nearload backend`: runs the sample backend (`lab/traffic/backend.py`) until SIGINT or SIGTERM."""

import asyncio
import contextlib
import signal
from typing import Annotated

import typer
import uvloop

from nearload.lab.rig.ports import allow_many_sockets
from nearload.lab.traffic.backend import KINDS, BackendSettings, SampleServer
from nearload.lab.traffic.workers import BackendKind
from nearload.lab.traffic.workload import Distribution
from node.errors import UserError, cannot_listen


def command(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = "127.0.0.1:3000",
    name: Annotated[str, typer.Option(help="The site name to put in responses.")] = "backend",
    workers: Annotated[int, typer.Option(help="Requests to work on at once; 0 for no limit.")] = 4,
    kind: Annotated[str, typer.Option(metavar="|".join(KINDS), help="How requests share the workers.")] = "pool",
    work_ms: Annotated[float, typer.Option(help="The mean work of a request that names none.")] = 50.0,
    distribution: Annotated[Distribution, typer.Option(help="How that work varies.")] = Distribution.CONSTANT,
    cpu: Annotated[bool, typer.Option("--cpu", help="Compute for that long, instead of waiting.")] = False,
    slowdown: Annotated[float, typer.Option(help="A factor on all work.")] = 1.0,
    fail_status: Annotated[int, typer.Option(help="Return this status at once; 0 for none.")] = 0,
    hang_up: Annotated[bool, typer.Option("--hang-up", help="Do the work, then close without a response.")] = False,
    tokens: Annotated[int, typer.Option(help="Stream each response as this many tokens; 0 for none.")] = 0,
    orca: Annotated[bool, typer.Option("--orca", help="Add ORCA load reports, for Envoy.")] = False,
    seed: Annotated[int | None, typer.Option(help="Makes the work repeatable.")] = None,
) -> None:
    """Run a sample HTTP service with a known number of workers."""
    # Parsed by hand, because importing the config's `HostPort` would triple the time that a backend takes to start.
    host, _, port = listen.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise UserError(f'--listen: {listen!r} is not "host:port" with a port from 1 to 65535')
    try:
        settings = BackendSettings(
            workers, work_ms, distribution, cpu, slowdown, fail_status, hang_up, kind, tokens, orca
        )
    except ValueError as error:
        key, _, rule = str(error).partition(" ")  # the message begins with the name of the setting
        raise UserError(f"--{key.replace('_', '-')} {rule}") from None
    allow_many_sockets()
    uvloop.run(_serve(name, settings, seed, host, int(port)))


async def _serve(name: str, settings: BackendSettings, seed: int | None, host: str, port: int) -> None:
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    with contextlib.closing(SampleServer(name, settings, seed)) as backend:
        try:
            server = await backend.listen(host.strip("[]"), port)
        except OSError as error:
            raise cannot_listen("--listen", f"{host}:{port}", error) from None
        workers = settings.workers if settings.workers and settings.kind != BackendKind.UNLIMITED else "unlimited"
        print(f"serving on http://{host}:{port} with {workers} workers", flush=True)
        await stopped.wait()
        server.close()
