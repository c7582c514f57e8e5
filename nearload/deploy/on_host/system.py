"""Running commands and writing files on the host, for the other modules of `on_host`."""

import os
import subprocess
from pathlib import Path

POLL_S = 0.2  # between two checks of a condition that a step waits for
LOG_LINES = 12  # how many of another program's last lines go into an error message
RESPONSE_TIMEOUT_S = 5.0  # for the admin API, HAProxy's runtime API and connections to backends


class StepFailure(Exception):
    """A step failed. The message is shown to the user as the site's outcome."""


def run(*words: object, check: bool = True) -> subprocess.CompletedProcess[str]:
    """Runs a command and captures its output. With `check`, a non-zero exit status raises `StepFailure`."""
    command = list(map(str, words))
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8", errors="replace")
    if check and result.returncode:
        raise StepFailure(f"{' '.join(command[:3])}: {(result.stderr or result.stdout).strip()}")
    return result


def systemctl(*words: str, check: bool = True) -> bool:
    return run("systemctl", *words, check=check).returncode == 0


def is_active(unit: str) -> bool:
    return systemctl("is-active", unit, check=False)


def read(path: Path) -> str:
    """Returns a file's text, which is empty if the file does not exist."""
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def write(path: Path, text: str, mode: int, group: int = 0) -> None:
    """Replaces a file atomically. It belongs to root, and nobody else can read it before it has its `mode`."""
    draft = path.with_name(f".{path.name}.new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fchown(file.fileno(), 0, group)
        os.fchmod(file.fileno(), mode)
        os.fsync(file.fileno())
    draft.replace(path)
