"""The structure of the source: which package may import which, and one meaning for each class name."""

import ast
import graphlib
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("coordinator", "gossip", "node", "nearload")
INPUT_OUTPUT = {"asyncio", "aiohttp", "socket", "time", "datetime", "logging"}
BUILTIN = "node.dataplane.builtin"


def imports_in(source, package, modules):
    """Wherever they stand: under TYPE_CHECKING and in functions too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = [package.rsplit(".", node.level - 1)[0]] if node.level else []
            base = ".".join(filter(None, [*above, node.module]))
            found |= {name if (name := f"{base}.{alias.name}") in modules else base for alias in node.names}
    return found


@cache
def graph():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for package in PACKAGES
        for file in (ROOT / package).rglob("*.py")
    }
    return {
        module: imports_in(file.read_text(), ".".join(file.parent.relative_to(ROOT).parts), files)
        for module, file in files.items()
    }


def within(module, *places):
    return any(module == place or module.startswith(place + ".") for place in places)


def circle_in(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def offences(place, forbidden):
    inside = {module: names for module, names in graph().items() if within(module, place)}
    assert any(inside.values())
    return [(module, name) for module, names in inside.items() for name in names if within(name, *forbidden)]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("gossip", {"coordinator", "node", "nearload"} | INPUT_OUTPUT),
        ("coordinator", {"gossip", "node", "nearload"} | INPUT_OUTPUT),
        ("node", {"nearload"}),
        ("node.peer", {"node.control", "node.dataplane", "node.admin", "node.daemon", "node.peer_api"}),
        ("node.process", {"node.control", "node.dataplane", "node.admin", "node.daemon", "node.peer"}),
    ],
)
def test_imports_run_one_way_and_the_cores_do_no_io(package, forbidden):
    assert offences(package, forbidden) == []


def test_no_imports_run_in_a_circle():
    assert circle_in(graph()) is None


@pytest.mark.parametrize(
    "way_back", ["if TYPE_CHECKING:\n    from p.a import A", "def f():\n    import p.a", "from . import a"]
)
def test_a_hidden_circle_is_found(way_back):
    sources = {"p.a": "from p import b", "p.b": way_back}
    assert set(circle_in({name: imports_in(text, "p", sources) for name, text in sources.items()})) == set(sources)


@pytest.mark.parametrize(
    ("layer", "forbidden"),
    [
        ("http", {f"{BUILTIN}.upstream", f"{BUILTIN}.proxy", "coordinator", "node.dataplane.contract"}),
        ("upstream", {f"{BUILTIN}.proxy"}),
        ("proxy", {f"{BUILTIN}.http.http1", f"{BUILTIN}.http.http2", "h2", "hpack", "hyperframe", "httptools"}),
    ],
    ids=["http-knows-no-routing", "upstream-knows-no-request", "proxy-knows-no-version"],
)
def test_the_forwarders_layers_keep_to_their_jobs(layer, forbidden):
    assert offences(f"{BUILTIN}.{layer}", forbidden | {f"{BUILTIN}.forwarder"}) == []


@pytest.mark.parametrize("layer", ["http", "upstream", "proxy"])
def test_the_forwarder_is_given_the_time(layer):
    assert offences(f"{BUILTIN}.{layer}", {"time", "node.process.clock"}) == []


def test_no_two_public_classes_share_a_name():
    defined_in = defaultdict(list)
    for file in (file for package in PACKAGES for file in (ROOT / package).rglob("*.py")):
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                defined_in[node.name].append(str(file.relative_to(ROOT)))
    assert len(defined_in) > 100
    assert {name: files for name, files in defined_in.items() if len(files) > 1} == {}
