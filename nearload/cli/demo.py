"""`nearload demo`: options, signals and the terminal. The demo itself is in `nearload/lab/demo/`."""

import math
import signal
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer
from rich.console import Console
from rich.live import Live

from gossip.names import check_name
from nearload.cli.file_options import reads_files
from nearload.inputs.reading import ReadOptions
from nearload.lab.demo import view
from nearload.lab.demo.script import SCRIPT_S, DemoFrame, DemoScript, run_demo
from nearload.lab.geography import choose_sites
from nearload.lab.rig.processes import ProcessFailed
from nearload.reports.terminal import plain
from node.errors import UserError

MAX_SITES = 8  # each takes three processes
MAX_RTT_MS = 1000  # a longer round trip is most likely in the wrong unit
LINE_EVERY_S = 2.0  # when the output is not a terminal
SWITCH_INTERVAL_S = 0.0005  # for how long one thread may hold the GIL; a tenth of Python's default
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@reads_files(always_fills=True)
def command(
    reading: ReadOptions,
    latency: Annotated[Path | None, typer.Option(metavar="FILE", help="A matrix of round trips, as for solve.")] = None,
    site: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A site to run. Repeat it.", show_default="the first five"),
    ] = None,
    routing: Annotated[Literal["fractions", "adaptive", "both"], typer.Option(help="The mode to show.")] = "both",
    seconds: Annotated[int, typer.Option(min=2, max=600, help="Seconds of load for each mode.")] = int(SCRIPT_S),
    seed: Annotated[int, typer.Option(help="The same seed gives the same requests.")] = 1,
) -> None:
    """Watch five sites on this machine share their load, beside the same requests kept local."""
    names, rtt_ms = _choose_sites(latency, reading, site)
    script = DemoScript(names, rtt_ms, seconds, seed)
    routings = ["fractions", "adaptive"] if routing == "both" else [routing]
    console = Console(highlight=False)
    for part in view.introduction(script):
        console.print(part)
    for number in STOP_SIGNALS:
        signal.signal(number, _interrupt)
    # Drawing shares the interpreter with the load generator, whose lateness would count as latency.
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    live = Live(console=console, auto_refresh=False, transient=True)
    printed = set()

    def announce(message: str) -> None:
        live.update("")
        console.print(plain(message))

    def show(frame: DemoFrame) -> None:
        if console.is_interactive:
            live.start()
            live.update(view.screen(script, frame), refresh=True)
        elif (moment := (frame.routing, frame.elapsed_s // LINE_EVERY_S)) not in printed:
            printed.add(moment)
            console.print(view.line(script, frame), soft_wrap=True)

    try:
        results = run_demo(script, routings, announce, show)
    except (ProcessFailed, OSError) as error:
        raise UserError(f"the demo's cluster failed: {error}") from None
    finally:
        live.stop()
    for part in view.comparison(results):
        console.print(part)


def _interrupt(*_: object) -> None:
    """Stop the demo at the first signal. Later ones are ignored, so that they cannot interrupt the clean-up."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def _choose_sites(
    path: Path | None, reading: ReadOptions, chosen: list[str] | None
) -> tuple[list[str], list[list[float]]]:
    names, rtt_ms = choose_sites(path, reading, chosen or (), MAX_SITES)
    for name in names:
        try:
            check_name(name)
        except ValueError as error:
            raise UserError(f"{path}: site {name!r}: {error}") from None
    if (longest := max(ms for row in rtt_ms for ms in row if math.isfinite(ms))) > MAX_RTT_MS:
        raise UserError(f"{path}: a round trip of {longest:g} ms is above the demo's {MAX_RTT_MS} ms; check --unit")
    return names, rtt_ms
