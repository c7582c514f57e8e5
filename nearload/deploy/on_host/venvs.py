"""Each release's venv, made by the Python that runs this."""

import sys
import sysconfig
import zipfile
from pathlib import Path

from .layout import COMPLETE, RELEASES
from .system import LOG_LINES, StepFailure, read, run, write

_PIP_OPTIONS = ("--quiet", "--no-compile", "--no-cache-dir", "--disable-pip-version-check", "--prefer-binary")
# The daemon may not write bytecode. This compiles what it imports, a small part of what was installed.
_IMPORT_DAEMON = "import nearload.cli.run, nearload.cli.check, node.dataplane.builtin"


def usable() -> dict[str, str]:
    return {mark.parent.name: read(mark) for mark in RELEASES.glob(f"*/{COMPLETE}") if _can_run(mark.parent)}


def _can_run(venv: Path) -> bool:
    """A venv only links to the host's Python. After an upgrade that is gone, or looks for packages elsewhere."""
    python = venv / "bin/python"
    return python.exists() and not run(python, "-IBc", "import nearload", check=False).returncode


def install(release: str, wheel: str, dependency_set: str, needs: list[str], reuse_from: str | None) -> None:
    """`needs` are pip's arguments for the dependencies, which the release `reuse_from` has already."""
    venv = RELEASES / release
    python = venv / "bin/python"
    _run_or_explain("making a venv", sys.executable, "-Im", "venv", "--clear", "--without-pip", venv)
    if reuse_from:
        # pip replaces files and never writes into one, so the two venvs can share theirs.
        _run_or_explain("making a venv", "cp", "-al", RELEASES / reuse_from / "lib", venv)
    else:
        _add_pip(python)
        _run_or_explain("pip install", python, "-Im", "pip", "install", *_PIP_OPTIONS, *needs)
    only_itself = ("--no-index", "--no-deps", "--force-reinstall")
    _run_or_explain("pip install", python, "-Im", "pip", "install", *_PIP_OPTIONS, *only_itself, wheel)
    _run_or_explain("the new release does not start", python, "-Ic", _IMPORT_DAEMON)
    write(venv / COMPLETE, dependency_set, 0o644)


def _add_pip(python: Path) -> None:
    """Unpacks the wheel that `ensurepip` would install. Running that takes as long as all the rest."""
    folders = (sysconfig.get_config_var("WHEEL_PKG_DIR"), Path(sysconfig.get_path("stdlib"), "ensurepip/_bundled"))
    for wheel in (wheel for folder in folders if folder for wheel in Path(folder).glob("pip-*.whl")):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(run(python, "-Ic", "import site; print(site.getsitepackages()[0])").stdout.strip())
        return
    _run_or_explain("making a venv", python, "-Im", "ensurepip")


def _run_or_explain(what: str, *words: object) -> None:
    if (result := run(*words, check=False)).returncode:
        text = (result.stderr or result.stdout).strip().splitlines()
        raise StepFailure(f"{what}: " + "\n".join(text[-LOG_LINES:]))
