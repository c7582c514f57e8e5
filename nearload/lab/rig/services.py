"""Handles on the two helper programs of a test cluster: the sample backend and the delay relays."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import HOST, accepts
from nearload.lab.rig.processes import NEARLOAD, PYTHON, Process
from nearload.lab.traffic.backend import SETTINGS_PATH, STATS_PATH, BackendSettings


class SampleBackend:
    """A `nearload backend` process on a loopback port. As a context manager, it starts on entry."""

    process: Process

    def __init__(self, name: str, port: int, settings: BackendSettings, log_path: Path, seed: int = 0) -> None:
        self.port = port
        self.address = f"{HOST}:{port}"
        self.url = f"http://{self.address}"
        self.settings = settings
        self._options = [f"--name={name}", f"--listen={self.address}", f"--seed={seed}"]
        self._log_path = log_path
        self._started = False

    def start(self, wait: bool = True) -> Self:
        """Start or restart the backend, with its latest settings and with its counters at zero."""
        self.kill()
        options = list(self._options)
        for key, value in dataclasses.asdict(self.settings).items():
            flag = f"--{key.replace('_', '-')}"
            if value is not False:
                options.append(flag if value is True else f"{flag}={value}")
        self.process = Process([*NEARLOAD, "backend", *options], self._log_path)
        self._started = True
        if wait:
            self.wait_ready()
        return self

    def wait_ready(self) -> None:
        self.process.wait_for(lambda: accepts(self.port))

    def kill(self) -> None:
        if self._started:
            self.process.kill()

    def set(self, **changes: Any) -> None:
        """Change fields of `BackendSettings` in the running backend."""
        self.settings = dataclasses.replace(self.settings, **changes)
        response = fetch(self.url + SETTINGS_PATH.decode(), "POST", json.dumps(changes).encode())
        if response.status != 200:
            raise ValueError(response.body.decode())

    def stats(self) -> dict[str, Any]:
        """Fetch the backend's counters, which docs/reference/lab.md lists under `/_lab/stats`."""
        return dict(fetch(self.url + STATS_PATH.decode()).json())

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()


class DelayRelays:
    """A process of delay relays (`delay.py`): TCP proxies that add latency, and that can be cut, healed and reset.

    Each link is (listen address, target address, one-way delay in ms). The methods name a link by its listen address.
    """

    def __init__(self, links: Sequence[tuple[str, str, float]], log_path: Path) -> None:
        self._numbers = {listen: number for number, (listen, _, _) in enumerate(links)}
        descriptions = [",".join(map(str, link)) for link in links]
        self.process = Process([*PYTHON, "-m", "nearload.lab.rig.delay", *descriptions], log_path, piped=True)
        try:
            self._expect("ready")
        except BaseException:
            self.process.kill()
            raise

    def cut(self, listen: str) -> None:
        self._command(f"cut {self._numbers[listen]}")

    def heal(self, listen: str) -> None:
        self._command(f"heal {self._numbers[listen]}")

    def reset(self, listen: str) -> None:
        self._command(f"reset {self._numbers[listen]}")

    def _command(self, line: str) -> None:
        print(line, file=self.process.popen.stdin, flush=True)
        self._expect("ok")

    def _expect(self, word: str) -> None:
        assert self.process.popen.stdout
        if (line := self.process.popen.stdout.readline().strip()) != word:
            raise self.process.failure(f"the delay relays printed {line!r} instead of {word!r}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
