"""The host's commands and files."""

import os
import subprocess
from pathlib import Path

POLL_S = 0.2
LOG_LINES = 12  # of another program's output, in a failure's message
RESPONSE_TIMEOUT_S = 5.0


class StepFailure(Exception):
    pass


def run(*words: object, check: bool = True) -> subprocess.CompletedProcess[str]:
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
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def write(path: Path, text: str, mode: int, group: int = 0) -> None:
    draft = path.with_name(f".{path.name}.new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fchown(file.fileno(), 0, group)
        os.fchmod(file.fileno(), mode)
        os.fsync(file.fileno())
    draft.replace(path)
