"""The offline commands: `nearload solve`, `nearload experiment` and `nearload bench solve`."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from nearload import UserError, read_latency
from nearload.cli import bench_solve, demo, experiment, simulate, solve
from nearload.lab.experiments.convergence import LOADS, PAPER, SMALL
from nearload.lab.experiments.harness import iterations_to, mine_errors, optimum_of
from nearload.lab.experiments.instances import MEASURED, Case, peak_case
from nearload.lab.rig.releases import FIRST_RELEASE, RevisionMissing
from nearload.results import write_csv

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
LATENCY = ["--latency", EXAMPLES / "latency.csv"]
QUEUES, LINEAR = ([*LATENCY, "--sites", EXAMPLES / name] for name in ("sites.csv", "sites-linear.csv"))


def run(module, *arguments):
    """Run the command of a module of `nearload.cli` in this process. It must succeed."""
    app = typer.Typer()
    app.command()(module.command)
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def solved(*arguments):
    return json.loads(run(solve, *arguments, "--json").stdout)


@pytest.mark.parametrize("method", ["optimal", "mine", "selfish"])
@pytest.mark.parametrize(("files", "replicas"), [(QUEUES, 1), (LINEAR, 1), (LINEAR, 2)])
def test_json_has_rows_that_give_the_loads(files, replicas, method):
    solution = solved(*files, "--method", method, "--replicas", replicas)
    assert solution["sites"][-1] == "São Paulo" and solution["demand"][0] in (240, 1200)
    assert np.dot(solution["demand"], solution["fractions"]) * replicas == pytest.approx(solution["loads"])
    assert solution["iterations"] > 0 and solution["total_cost"] > 0 and solution["converged"]
    assert solution["price_of_anarchy"] > 1 if method == "selfish" else solution["gap"] <= 1e-4


def test_solve_prints_a_table_and_draws_a_picture(tmp_path):
    output = run(solve, *QUEUES, "--plot", tmp_path / "plan.png").stdout
    assert "Warsaw 55%, Frankfurt 29%, London 15%" in output and "overload" in output and "-16.7" in output
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_an_early_stop_is_reported_with_both_bounds():
    result = run(solve, *LINEAR, "--method", "mine", "--max-iterations", 1)
    assert "Proposition 1" in result.stdout and "after 1 iteration" in result.stderr
    assert solved(*LINEAR, "--method", "mine", "--remove-cycles")["cycle_saving"] == 0


def test_tasks_set_the_load_of_their_site(tmp_path):
    (tmp_path / "tasks.csv").write_text("task,site,size\nx,London,500\ny,london,300\n")
    solution = solved(*LINEAR, "--tasks", tmp_path / "tasks.csv", "--replicas", 2)
    assert solution["demand"] == [1200, 100, 800, 250, 400]
    given = [sum(task["size"] for task in solution["tasks"] if site in task["runs_at"]) for site in solution["sites"]]
    assert sum(given) == 1600
    assert solution["rounding_error"] == pytest.approx(np.abs(given - 1600 * np.array(solution["fractions"][2])).sum())


def test_overload_and_unused_sites_are_warned_of(tmp_path):
    (tmp_path / "sites.csv").write_text("name,rate,service_ms,concurrency\nLondon,100,50,4\n")
    warnings = run(solve, *LATENCY, "--sites", tmp_path / "sites.csv").stderr
    assert "above capacity at London" in warnings and "line 2: 'Warsaw' and 3 more are not in" in warnings


def test_a_site_close_to_capacity_has_its_true_latency_and_a_warning(tmp_path):
    (tmp_path / "sites.csv").write_text("name,rate,service_ms,concurrency\nLondon,66.6,60,4\n")
    result = run(solve, *LATENCY, "--sites", tmp_path / "sites.csv", "--json")
    solution = json.loads(result.stdout)
    assert "utilisation is above 98% at London" in result.stderr and solution["near_capacity"] == ["London"]
    assert [solution["mean_latency_ms"], *solution["latency_ms"]] == pytest.approx([15_027] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("module", "arguments"),
    [(solve, LINEAR[2:]), (demo, []), (simulate, []), (experiment, ["anarchy"]), (bench_solve, [])],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_every_command_has_the_same_flags_and_warnings(tmp_path, capsys, module, arguments):
    (tmp_path / "pings").write_bytes("from,to,min,max\nSão Paulo,b,1,-1\n".encode("cp1252"))
    app = typer.Typer()
    app.command()(module.command)
    words = [*map(str, arguments), "--latency", str(tmp_path / "pings"), "--rtt-column", "max", "--zeros", "real"]
    with pytest.raises(UserError, match="line 2: the round trip is negative"):
        app([*words, "--layout", "pairs", "--unit", "s"])
    assert "nearload: warning: " in (warned := capsys.readouterr().err) and "read as cp1252" in warned


def test_names_stay_text_even_in_an_ascii_terminal(tmp_path):
    (tmp_path / "l").write_text("0,1\n1,0\n")
    (tmp_path / "s").write_text("name,load,speed\n[/red]Łódź,9,1\n\x1b[2Jx,0,1\n", encoding="utf-8")
    command = [sys.executable, "-m", "nearload", "solve", "--latency", "l", "--sites", "s"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"[/red]" in done.stdout and b"\x1b" not in done.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--replicas", 6], "6 usable sites"), (["--remove-cycles"], "needs --method mine"), (["--plot", "x.doc"], "png")],
)
def test_impossible_options_are_refused(arguments, cause):
    with pytest.raises(UserError, match=cause):
        run(solve, *LINEAR, *arguments)


def test_a_missing_plot_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(UserError, match=r"nearload\[plot\]"):
        run(solve, *LINEAR, "--plot", "x.png")


def test_csv_cells_are_never_formulas(tmp_path):
    write_csv(tmp_path / "x.csv", ["name", "value"], [["=1+1", -2.5], ["a,b", None]])
    assert (tmp_path / "x.csv").read_text().splitlines() == ["name,value", "'=1+1,-2.5", '"a,b",']


def quick(name, folder, *arguments):
    """Run an experiment with --quick, and return its output and the rows of its CSV file."""
    output = run(experiment, name, "--quick", "--out", folder, *arguments).stdout
    assert (folder / f"{name}.png").stat().st_size > 0
    return output, list(csv.DictReader((folder / f"{name}.csv").read_text().splitlines()))


def test_table_1_and_2_quickly(tmp_path):
    output, rows = quick("convergence", tmp_path)
    assert "1.65  3 0.49" in output and len(rows) == 13 * 4
    assert all(int(row["to_0.1_percent"]) <= 7 for row in rows if row["iteration"] == "turns")
    assert all(
        int(row["to_2_percent"]) >= np.log2(20) for row in rows if row["loads"] + row["iteration"] == "peakpairs"
    )


def test_figure_2_quickly_and_repeatably(tmp_path):
    _, rows = quick("scaling", tmp_path, *LATENCY, "--sizes", 30)
    errors = [float(row["error"]) for row in rows if row["network"] + row["iteration"] == "measuredpairs"]
    assert errors == sorted(errors, reverse=True) and errors[-1] <= 0.001 < errors[-2]
    assert quick("scaling", tmp_path, *LATENCY, "--sizes", 30)[1] == rows


def test_table_3_quickly(tmp_path):
    output, rows = quick("anarchy", tmp_path)
    assert "1.114 1.150 0.031" in output and len(rows) == 20
    assert all(1 - 1e-6 <= float(row["ratio"]) < 1.25 and float(row["regret"]) < 1e-8 for row in rows)


def test_the_linear_benchmark_runs():
    output = run(bench_solve, "--only", "linear", "--sites", 10, "--large", 0, "--repeats", 1).stdout
    assert "times faster" in output and "peak" in output


def test_the_queue_benchmark_runs():
    output = run(bench_solve, "--only=queue", "--method=optimal", "--sites=6", "--large=0", "--repeats=1").stdout
    row = output.splitlines()[-1].split()
    assert row[:3] == ["6", "optimal", "this"] and float(row[5]) <= 1e-4


@pytest.mark.system
def test_the_queue_benchmark_runs_an_earlier_revision_beside_this_one():
    arguments = f"--only queue --method optimal --sites 6 --large 0 --repeats 1 --against {FIRST_RELEASE}".split()
    try:
        ours, theirs = (line.split() for line in run(bench_solve, *arguments).stdout.splitlines()[-2:])
    except RevisionMissing as error:
        pytest.skip(f"needs version 0.1: {error}")
    assert ours[:3] == ["6", "optimal", "this"] and theirs[0] == FIRST_RELEASE
    assert float(ours[5]) <= 1e-4 and float(theirs[3]) <= 1e-4 and float(ours[-1]) > 0


@pytest.mark.parametrize("size", [20, 50, 100, pytest.param(300, marks=pytest.mark.system)])
def test_mine_needs_no_more_iterations_on_planetlab_than_table_2(shared_data, size):
    measured = read_latency(shared_data / "planetlab/PlanetLabData_1").matrix
    for case in (
        Case(MEASURED, size, "uniform", 50),
        Case(MEASURED, size, "exponential", 200),
        peak_case(MEASURED, size),
    ):
        problem = case.problem(0, measured)
        errors = mine_errors(problem, optimum_of(problem), 0.001, np.random.default_rng(0), "turns")
        assert iterations_to(errors, 0.001) <= PAPER[0.001, max(size, SMALL)][LOADS.index(case.loads)][1]
