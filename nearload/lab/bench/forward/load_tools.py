"""Runs the forwarder benchmark's load generators, wrk for HTTP/1.1 and h2load for HTTP/2, and parses their reports."""

import json
import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from nearload.lab.bench.programs import require

# A Lua script for wrk, which prints the fields of a `ToolRun` as a last line of JSON.
_WRK_REPORT = """
function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('\\n{"requests": %d, "seconds": %f, "errors": %d, "median_ms": %f, "p99_ms": %f}\\n',
    summary.requests, summary.duration / 1e6,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end
"""
_H2LOAD_TOTALS = re.compile(r"(\d+) succeeded, (\d+) failed")
GRACE_S = 60
"""How long a tool may overrun its time before it is killed."""


@dataclass(frozen=True, slots=True)
class ToolRun:
    """What one run of a load generator reported."""

    requests: int
    seconds: float
    errors: int
    median_ms: float
    p99_ms: float

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


@dataclass(frozen=True)
class LoadTools:
    """Runs the tools pinned to `cpus`, with their files in `folder`. Both are closed-loop."""

    folder: Path
    cpus: Collection[int]

    def wrk(self, url: str, connections: int, seconds: int, pause_ms: int = 0) -> ToolRun:
        """Each connection sends its next request `pause_ms` after a response."""
        script = self.folder / "report.lua"
        delay = f"function delay() return {pause_ms} end\n" if pause_ms else ""
        script.write_text(_WRK_REPORT + delay, encoding="utf-8")
        options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=30s", "-s", str(script)]
        printed = self._run([require("wrk"), *options, url], seconds)
        return ToolRun(**json.loads(printed.splitlines()[-1]))

    def h2load(self, url: str, connections: int, streams: int, seconds: int) -> ToolRun:
        """Each connection keeps `streams` requests open, in cleartext HTTP/2 with prior knowledge."""
        log = self.folder / "h2load.log"  # a line for each request, whose third column is its duration in µs
        log.unlink(missing_ok=True)
        options = [f"-c{connections}", f"-m{streams}", f"-D{seconds}", f"--log-file={log}"]
        printed = self._run([require("h2load"), *options, url], seconds)
        if (totals := _H2LOAD_TOTALS.search(printed)) is None:
            raise RuntimeError(f"h2load failed: {printed.strip()}")
        took_ms = sorted(int(line.split()[2]) / 1000 for line in log.read_text().splitlines()) or [0.0]
        median_ms, p99_ms = took_ms[len(took_ms) // 2], took_ms[len(took_ms) * 99 // 100]
        return ToolRun(int(totals[1]), seconds, int(totals[2]), median_ms, p99_ms)

    def _run(self, command: list[str], seconds: int) -> str:
        pinned = ["taskset", "--cpu-list", ",".join(map(str, self.cpus)), *command]
        done = subprocess.run(pinned, capture_output=True, text=True, timeout=seconds + GRACE_S, check=False)
        if done.returncode:
            raise RuntimeError(f"{Path(command[0]).name} failed: {done.stderr.strip() or done.stdout.strip()}")
        return done.stdout
