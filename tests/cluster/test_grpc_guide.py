"""The walk-through of docs/guides/grpc.md, run as it is written but on free ports."""

import ast
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports
from nearload.lab.rig.processes import NEARLOAD, Process, wait_until
from node.config import load_config

GUIDE = Path(__file__).resolve().parents[2] / "docs" / "guides" / "grpc.md"


def test_both_sites_serve_the_guides_client(tmp_path):
    with ExitStack() as stack:
        ports = stack.enter_context(Ports())
        free = cache(lambda _: ports.address())
        text = re.sub(r"127\.0\.0\.1:\d+", lambda found: free(found[0]), GUIDE.read_text())
        files = dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", text, re.DOTALL))
        for name, content in files.items():
            (tmp_path / name).write_text(content)

        def command(line):
            program, *words = shlex.split(line)
            start = {"python": [sys.executable], "nearload": NEARLOAD}[program]
            return [*start, *(str(tmp_path / word) if word in files else word for word in words)]

        *background, last = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].splitlines()
        for number, line in enumerate(background):
            stack.enter_context(Process(command(line.removesuffix("&")), tmp_path / f"{number}.log"))

        def ready(name):
            status = fetch(f"http://{load_config(tmp_path / name).admin_listen}/status").json()
            return status["backend_health"] > 0 and sum(each["rtt_ms"] is not None for each in status["members"]) == 2

        wait_until(lambda: ready("a.toml") and ready("b.toml"), 60)
        client = command(last.partition(";")[2])
        served = wait_until(lambda: both(subprocess.check_output(client, text=True, timeout=60)), 60)
    assert sum(served.values()) == 300


def both(printed):
    served = ast.literal_eval(printed)
    return served if served.keys() == {"a", "b"} else None
