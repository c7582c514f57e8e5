"""Each earlier release's commands, names and files on today's code. What is expected comes from running the release."""

import json
import tomllib
from pathlib import Path

import pytest

from tests.compatibility.versions import TODAY, leaves, nearload, python

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def surfaces(release):
    script = Path(__file__).with_name("surface.py")
    return [json.loads(python(side, script)) for side in (release, TODAY)]


def test_each_side_loads_only_its_own_code(release, surfaces):
    for side, surface in zip((release, TODAY), surfaces, strict=True):
        assert surface["sources"]
        assert [file for file in surface["sources"] if not Path(file).is_relative_to(side.folder)] == []


@pytest.mark.parametrize(
    ("kind", "example"),
    [
        ("commands", "nearload bench scale --demand = peak"),
        ("config", "config.dataplane.instances.relay_listen"),
        ("exports", "solve(#1 is method)"),
    ],
)
def test_all_that_it_offered_is_still_there_and_nothing_more_is_required(surfaces, kind, example):
    old, new = surfaces
    assert example in old["offers"][kind]
    assert set(old["offers"][kind]) - set(new["offers"][kind]) == set()
    added = [demand for demand in new["demands"][kind] if demand not in old["demands"][kind]]
    assert [(owner, name) for owner, name in added if owner in old["offers"][kind]] == []


def test_its_config_and_ca_still_work(release, tmp_path):
    nearload(release, "init", "São Paulo", "--advertise", "a.example", "--join", "b.example:7946", cwd=tmp_path)
    nearload(release, "certs", "ca", cwd=tmp_path)
    nearload(release, "certs", "request", "São Paulo", cwd=tmp_path)
    nearload(TODAY, "certs", "sign", "São Paulo", *(tmp_path / "certs").glob("*.csr"), cwd=tmp_path)
    written = leaves(tomllib.loads((tmp_path / "nearload.toml").read_text()))
    check = ("check", "--config", "nearload.toml", "--json")
    old, new = (leaves(json.loads(nearload(side, *check, cwd=tmp_path))) for side in (release, TODAY))
    assert old.keys() - new.keys() == set()
    assert {key: new[key] for key in written} == {key: old[key] for key in written}


def test_its_example_inventory_gives_the_same_configs(release):
    def configs(side):
        text = nearload(side, "deploy", release.folder / "deploy/inventory.toml", "--print")
        header = text.partition("\n")[0]
        return leaves([tomllib.loads(part) for part in text.split(header)[1:]])

    old, new = configs(release), configs(TODAY)
    assert old[2, "name"] == "virginia"
    assert {key: new.get(key) for key in old} == old
    assert {value for key, value in new.items() if key[-1:] == ("routing",) and key not in old} <= {"fractions"}


@pytest.mark.parametrize("files", ["--sites sites.csv", "--sites sites-linear.csv --tasks tasks.csv"])
def test_its_examples_are_solved_alike(release, files):
    command = ("solve", "--latency", "latency.csv", *files.split(), "--json")
    folder = release.folder / "examples"
    old, new = (leaves(json.loads(nearload(side, *command, cwd=folder))) for side in (release, TODAY))
    assert old.keys() - new.keys() == set()
    shares = {key: value for key, value in old.items() if key[:1] == ("fractions",)}
    assert shares
    assert {key: new[key] for key in shares} == pytest.approx(shares, abs=0.01)


def test_its_benchmark_results_keep_their_columns(release, tmp_path):
    command = "bench scenes --scene one-hot --work-ms 100 --length 0.02 --csv scenes.csv"

    def headers(side):
        (folder := tmp_path / side.commit).mkdir()
        nearload(side, *command.split(), cwd=folder)
        return {file.name: file.read_text().splitlines()[0].split(",") for file in folder.rglob("*.csv")}

    old, new = headers(release), headers(TODAY)
    assert old
    assert {name: new[name][: len(columns)] for name, columns in old.items()} == old


def test_its_pickles_load_and_work(release, tmp_path):
    script, file = Path(__file__).with_name("pickles.py"), tmp_path / "all.pickle"
    old = leaves(json.loads(python(release, script, file, release.folder / "examples")))
    new = leaves(json.loads(python(TODAY, script, file)))
    assert old["solution", "gap"] < 1e-3
    assert new == {key: pytest.approx(each, abs=1e-3) if type(each) is float else each for key, each in old.items()}
