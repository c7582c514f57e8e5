"""`nearload probe`: times round trips to this site's peers under rising background traffic, and prints the result.

It runs beside a daemon, takes the peers from that daemon's status, and connects to them with the site's certificate.
The measurement and the statistics are in `nearload/lab/probe/`.
"""

import dataclasses
import json
import random
import statistics
from collections.abc import Sequence
from typing import Annotated

import typer
import uvloop
from rich.console import Console

from nearload.cli.options import ConfigPath
from nearload.lab.probe.analysis import ProbeStep, analyse
from nearload.lab.probe.measuring import measure
from nearload.reports.status_view import admin_url, read_status
from nearload.reports.terminal import ABSENT, figure, percent, plain, table
from node.admin.schema import Status
from node.config import Config, load_config
from node.config.fields import HostPort
from node.errors import UserError
from node.tls.credentials import Credentials

FORMAT_VERSION = 1  # of the JSON output
PAPER_STEPS_KB_S = "10,20,50,100,200,500,1000,2000"
PAPER_NEIGHBOURS = 5  # the peers that each site probed in the paper
MAX_STEPS = 16
MAX_PEERS = 50
MAX_STEP_KB_S = 5000  # below the rate at which a daemon rejects probe traffic


def command(
    config: ConfigPath,
    peer: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A peer to probe. Repeat it.", show_default="5 at random")
    ] = None,
    steps: Annotated[str, typer.Option(metavar="KB_S,...", help="Traffic to each peer, in kB/s.")] = PAPER_STEPS_KB_S,
    cap: Annotated[float, typer.Option(metavar="KB_S", help="The most to send to all peers together.")] = 10_000,
    samples: Annotated[int, typer.Option(min=2, max=1000, help="Round trips for each peer and step.")] = 100,
    interval_ms: Annotated[int, typer.Option(min=5, max=1000, help="The least time between two samples.")] = 50,
    seed: Annotated[int | None, typer.Option(help="Makes the choice of peers repeatable.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
) -> None:
    """Check on your own cluster that round trips do not depend on traffic, as the model assumes."""
    rates = _parse_steps(steps)
    settings = load_config(config)
    credentials = Credentials(settings.tls, settings.name) if settings.tls else None
    addresses = _choose_peers(settings, read_status(admin_url(settings.admin_listen)), peer, random.Random(seed))
    errors = Console(stderr=True, highlight=False, soft_wrap=True)

    def report(line: str) -> None:
        errors.print(plain(line))

    allowed = [rate for rate in rates if rate * len(addresses) <= cap]
    if len(allowed) < 2:
        raise UserError(f"--cap {cap:g} kB/s leaves fewer than two steps for {len(addresses)} peers")
    if allowed != rates:
        report(f"stopping at {allowed[-1]:g} kB/s to each of {len(addresses)} peers, to keep within --cap {cap:g}")
    results = analyse(
        allowed, uvloop.run(measure(addresses, credentials, allowed, samples, interval_ms / 1000, report))
    )
    if as_json:
        described = [dataclasses.asdict(step) for step in results]
        print(json.dumps({"format": FORMAT_VERSION, "site": settings.name, "steps": described}, indent=2))
    else:
        _print_tables(results)


def _parse_steps(text: str) -> list[float]:
    try:
        rates = [float(part) for part in text.split(",") if part.strip()]
    except ValueError:
        raise UserError(f"--steps {text!r}: write rates in kB/s, such as 10,100,1000") from None
    if not (2 <= len(rates) <= MAX_STEPS and rates == sorted(set(rates))):
        raise UserError(f"--steps {text!r}: give 2 to {MAX_STEPS} rates, each above the one before")
    if not all(0 <= rate <= MAX_STEP_KB_S for rate in rates):
        raise UserError(f"--steps {text!r}: a rate is from 0 to {MAX_STEP_KB_S} kB/s")
    return rates


def _choose_peers(config: Config, status: Status, asked: list[str] | None, rng: random.Random) -> dict[str, HostPort]:
    """Return the address of each peer that was `asked` for, or else of a random few of the live peers."""
    if status["name"] != config.name:
        raise UserError(f"the daemon at {config.admin_listen} is {status['name']!r}, but the config is {config.name!r}")
    alive = {
        member["name"]: member["peer_address"]
        for member in status["members"]
        if member["state"] == "alive" and member["name"] != config.name
    }
    if not alive:
        raise UserError(f"{config.name} has no live peer to probe")
    if unknown := [name for name in asked or () if name not in alive]:
        raise UserError(f"--peer {unknown[0]!r} is not a live peer of {config.name}; see `nearload status`")
    names = sorted(set(asked or rng.sample(sorted(alive), min(PAPER_NEIGHBOURS, len(alive)))))
    if len(names) > MAX_PEERS:
        raise UserError(f"--peer: at most {MAX_PEERS} at once")
    overrides = {name: override.peer_address for name, override in config.peers.items()}
    return {name: overrides.get(name) or HostPort.parse(alive[name]) for name in names}


def _print_tables(steps: Sequence[ProbeStep]) -> None:
    console = Console(highlight=False)
    console.print("Change of the mean round trip from the first step, over all peers", style="bold")
    summary = table("traffic\nkB/s", "achieved\nkB/s", "μ", "σ", "lost\nsamples", "ANOVA: peers\nunaffected", labels=0)
    for step in steps:
        peers = step.peers.values()
        summary.add_row(
            f"{step.kb_s:g}",
            figure(statistics.fmean(peer.achieved_kb_s for peer in peers)),
            _formatted(step.mean_deviation, "+.3f"),
            _formatted(step.deviation_spread, ".3f"),
            str(sum(peer.lost for peer in peers)),
            percent(step.constant_share),
        )
    console.print(summary)
    console.print("\nMean round trip in ms at each step, and ANOVA over all steps", style="bold")
    each = table("peer", *(f"{step.kb_s:g}" for step in steps), "p")
    for name, last in steps[-1].peers.items():
        each.add_row(
            plain(name), *(figure(step.peers[name].mean_rtt_ms) for step in steps), _formatted(last.p_value, ".3f")
        )
    console.print(each)


def _formatted(value: float | None, form: str) -> str:
    return ABSENT if value is None else format(value, form)
