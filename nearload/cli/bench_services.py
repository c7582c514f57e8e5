"""`nearload bench services`."""

from typing import Annotated

import typer
from rich.console import Console

from nearload.cli.options import LatencyPath, matrix_for
from nearload.lab.simulator.many_services import measure_services
from nearload.reports.terminal import figure, table
from node.config.services import MAX_SERVICES
from node.errors import UserError


def command(
    sites: Annotated[int, typer.Option(min=2, max=300)] = 20,
    services: Annotated[int, typer.Option(min=2, max=MAX_SERVICES, help="The default one included.")] = 50,
    busy: Annotated[int, typer.Option(min=1, help="Those of them that have requests.")] = 5,
    seconds: Annotated[float, typer.Option(min=2, max=600, help="The virtual time that is counted.")] = 20,
    latency: LatencyPath = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Simulate a cluster with many services, and compare each site's bytes and processor time with those of one."""
    if busy > services:
        raise UserError(f"--busy {busy} is more than --services {services}")
    mixes = list(dict.fromkeys([(1, 1), (services, 1), (services, busy)]))
    with Console(stderr=True).status("simulating"):
        costs = measure_services(sites, mixes, seconds, matrix_for(latency, sites), seed)
    results = table("services", "busy", "kB/s", "bytes\nratio", "CPU %", "CPU\nratio", "above the\noptimum", labels=0)
    for cost in costs:
        results.add_row(
            *(str(cost.services), str(cost.busy)),
            *(figure(cost.kb_per_s), f"{cost.kb_per_s / costs[0].kb_per_s:.2f}"),
            *(figure(cost.cpu_percent), f"{cost.cpu_percent / costs[0].cpu_percent:.2f}"),
            f"{cost.worst_error:.2%}",
        )
    Console().print(results)
