import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
INPUT_OUTPUT = {"asyncio", "aiohttp", "socket", "time", "datetime", "logging"}


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("gossip", {"coordinator", "node", "nearload"} | INPUT_OUTPUT),
        ("coordinator", {"gossip", "node", "nearload"} | INPUT_OUTPUT),
        ("node", {"nearload"}),
    ],
)
def test_imports_run_one_way_and_the_cores_do_no_io(package, forbidden):
    imported = set()
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    assert package in imported
    assert not imported & forbidden
