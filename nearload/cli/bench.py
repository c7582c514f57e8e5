"""`nearload bench`."""

import typer

from nearload.cli import bench_forward, bench_latency, bench_scale, bench_scenes, bench_services, bench_solve

command = typer.Typer(no_args_is_help=True, help="Measure nearload beside its peers.")
command.command("forward")(bench_forward.command)
command.command("latency")(bench_latency.command)
command.command("scenes")(bench_scenes.command)
command.command("scale")(bench_scale.command)
command.command("services")(bench_services.command)
command.command("solve")(bench_solve.command)
