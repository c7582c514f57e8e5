"""`nearload bench`: the group of benchmark commands. Each is defined in the module that it is imported from."""

import typer

from nearload.cli import bench_forward, bench_latency, bench_scenes, bench_solve, simulate

command = typer.Typer(no_args_is_help=True, help="Benchmark nearload, and compare it with other load balancers.")
command.command("forward")(bench_forward.command)
command.command("latency")(bench_latency.command)
command.command("scenes")(bench_scenes.command)
command.command("scale")(simulate.bench_scale)
command.command("services")(simulate.bench_services)
command.command("solve")(bench_solve.command)
