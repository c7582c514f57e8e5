"""One run of wrk."""

import json
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from nearload.lab.bench.programs import require

_REPORT = """
function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('\\n{"requests": %d, "seconds": %f, "errors": %d, "median_ms": %f, "p99_ms": %f}\\n',
    summary.requests, summary.duration / 1e6,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end
"""
SLACK_S = 60


@dataclass(frozen=True, slots=True)
class ToolRun:
    requests: int
    seconds: float
    errors: int
    median_ms: float
    p99_ms: float

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


def run_pinned(command: list[str], seconds: int, cpus: Collection[int]) -> subprocess.CompletedProcess[str]:
    pinned = ["taskset", "--cpu-list", ",".join(map(str, cpus)), *command]
    return subprocess.run(pinned, capture_output=True, text=True, timeout=seconds + SLACK_S, check=False)


def run_wrk(
    url: str, connections: int, seconds: int, folder: Path, cpus: Collection[int], pause_ms: int = 0
) -> ToolRun:
    """Each connection sends its next request `pause_ms` after an answer."""
    script = folder / "report.lua"
    script.write_text(_REPORT + (f"function delay() return {pause_ms} end\n" if pause_ms else ""), encoding="utf-8")
    command = [require("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=30s", "-s", str(script), url]
    done = run_pinned(command, seconds, cpus)
    if done.returncode:
        raise RuntimeError(f"wrk failed: {done.stderr.strip() or done.stdout.strip()}")
    return ToolRun(**json.loads(done.stdout.splitlines()[-1]))
