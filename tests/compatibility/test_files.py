"""The first release's commands, names and files, on today's code. What is expected comes from running that release."""

import json
import tomllib
from pathlib import Path

import pytest

from tests.compatibility.versions import TODAY, leaves, nearload, python


@pytest.fixture(scope="module")
def surfaces(first_release):
    script = Path(__file__).with_name("surface.py")
    return [json.loads(python(release, script)) for release in (first_release, TODAY)]


def test_each_side_loads_only_its_own_code(first_release, surfaces):
    for release, surface in zip((first_release, TODAY), surfaces, strict=True):
        assert surface["sources"]
        assert [file for file in surface["sources"] if not Path(file).is_relative_to(release.folder)] == []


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


def test_its_config_and_ca_still_work(first_release, tmp_path):
    nearload(first_release, "init", "São Paulo", "--advertise", "a.example", "--join", "b.example:7946", cwd=tmp_path)
    nearload(first_release, "certs", "ca", cwd=tmp_path)
    nearload(first_release, "certs", "request", "São Paulo", cwd=tmp_path)
    nearload(TODAY, "certs", "sign", "São Paulo", *(tmp_path / "certs").glob("*.csr"), cwd=tmp_path)
    written = leaves(tomllib.loads((tmp_path / "nearload.toml").read_text()))
    check = ("check", "--config", "nearload.toml", "--json")
    old, new = (leaves(json.loads(nearload(release, *check, cwd=tmp_path))) for release in (first_release, TODAY))
    assert old.keys() - new.keys() == set()
    assert {key: new[key] for key in written} == {key: old[key] for key in written}


def test_its_example_inventory_gives_the_same_configs(first_release):
    def configs(release):
        text = nearload(release, "deploy", first_release.folder / "deploy/inventory.toml", "--print")
        header = text.partition("\n")[0]
        return leaves([tomllib.loads(part) for part in text.split(header)[1:]])

    old, new = configs(first_release), configs(TODAY)
    assert old[2, "name"] == "virginia"
    assert {key: new.get(key) for key in old} == old
    assert {value for key, value in new.items() if key[-1:] == ("routing",)} <= {"fractions"}


@pytest.mark.parametrize("files", ["--sites sites.csv", "--sites sites-linear.csv --tasks tasks.csv"])
def test_its_examples_are_solved_alike(first_release, files):
    command = ("solve", "--latency", "latency.csv", *files.split(), "--json")
    folder = first_release.folder / "examples"
    old, new = (leaves(json.loads(nearload(release, *command, cwd=folder))) for release in (first_release, TODAY))
    assert old.keys() - new.keys() == set()
    shares = {key: value for key, value in old.items() if key[:1] == ("fractions",)}
    assert shares
    assert {key: new[key] for key in shares} == pytest.approx(shares, abs=0.01)


def test_its_benchmark_results_keep_their_columns(first_release, tmp_path):
    command = "bench scenes --scene one-hot --work-ms 100 --length 0.02 --csv scenes.csv"

    def headers(release):
        (folder := tmp_path / release.commit).mkdir()
        nearload(release, *command.split(), cwd=folder)
        return {file.name: file.read_text().splitlines()[0].split(",") for file in folder.rglob("*.csv")}

    old, new = headers(first_release), headers(TODAY)
    assert old
    assert {name: new[name][: len(columns)] for name, columns in old.items()} == old
