"""One run of h2load."""

import re
from collections.abc import Collection
from pathlib import Path

from nearload.lab.bench.forward.load_tools import ToolRun, run_pinned
from nearload.lab.bench.programs import require

_TOTALS = re.compile(r"(\d+) succeeded, (\d+) failed")


def run_h2load(url: str, connections: int, streams: int, seconds: int, folder: Path, cpus: Collection[int]) -> ToolRun:
    """Each connection keeps `streams` requests open, in HTTP/2 by prior knowledge."""
    log = folder / "h2load.log"
    log.unlink(missing_ok=True)
    command = [require("h2load"), f"-c{connections}", f"-m{streams}", f"-D{seconds}", f"--log-file={log}", url]
    done = run_pinned(command, seconds, cpus)
    totals = _TOTALS.search(done.stdout)
    if done.returncode or totals is None:
        raise RuntimeError(f"h2load failed: {done.stderr.strip() or done.stdout.strip()}")
    took_ms = sorted(int(line.split()[2]) / 1000 for line in log.read_text().splitlines()) or [0.0]
    return ToolRun(
        int(totals[1]), seconds, int(totals[2]), took_ms[len(took_ms) // 2], took_ms[len(took_ms) * 99 // 100]
    )
