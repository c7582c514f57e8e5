"""Builds and lists the venvs on a host. Each release has its own, so a rollback only has to move a link."""

import sys
import sysconfig
import zipfile
from pathlib import Path

from .layout import COMPLETE, RELEASES
from .system import LOG_LINES, StepFailure, read, run, write

_PIP_OPTIONS = ("--quiet", "--no-compile", "--no-cache-dir", "--disable-pip-version-check", "--prefer-binary")
# The daemon's user cannot write bytecode. Importing its modules once as root compiles just those, a small part of what
# was installed, and also shows that the release can start.
_IMPORT_DAEMON = "import nearload.cli.run, nearload.cli.check, node.dataplane.builtin"


def usable() -> dict[str, str]:
    """Returns the releases that are fully installed and can run, each with the digest of its dependencies."""
    return {mark.parent.name: read(mark) for mark in RELEASES.glob(f"*/{COMPLETE}") if _can_run(mark.parent)}


def _can_run(venv: Path) -> bool:
    """A venv only links to the host's Python, so it breaks when that is removed or gets a new minor version."""
    python = venv / "bin/python"
    return python.exists() and not run(python, "-IBc", "import nearload", check=False).returncode


def install(release: str, wheel: str, dependency_set: str, pip_args: list[str], reuse_from: str | None) -> None:
    """Builds the venv of `release`, with the Python that runs this program.

    pip installs the dependencies from `pip_args`, unless `reuse_from` names an installed release that has the same
    ones.
    """
    venv = RELEASES / release
    python = venv / "bin/python"
    _run_or_explain("making a venv", sys.executable, "-Im", "venv", "--clear", "--without-pip", venv)
    if reuse_from:
        # pip replaces files and never writes into one, so two venvs can share files by hard links.
        _run_or_explain("making a venv", "cp", "-al", RELEASES / reuse_from / "lib", venv)
    else:
        _add_pip(python)
        _run_or_explain("pip install", python, "-Im", "pip", "install", *_PIP_OPTIONS, *pip_args)
    wheel_only = ("--no-index", "--no-deps", "--force-reinstall")
    _run_or_explain("pip install", python, "-Im", "pip", "install", *_PIP_OPTIONS, *wheel_only, wheel)
    _run_or_explain("the new release does not start", python, "-Ic", _IMPORT_DAEMON)
    write(venv / COMPLETE, dependency_set, 0o644)


def _add_pip(python: Path) -> None:
    """Unpacks the pip wheel that `ensurepip` would install, since `ensurepip` takes as long as all the other work."""
    folders = (sysconfig.get_config_var("WHEEL_PKG_DIR"), Path(sysconfig.get_path("stdlib"), "ensurepip/_bundled"))
    for wheel in (wheel for folder in folders if folder for wheel in Path(folder).glob("pip-*.whl")):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(run(python, "-Ic", "import site; print(site.getsitepackages()[0])").stdout.strip())
        return
    _run_or_explain("making a venv", python, "-Im", "ensurepip")


def _run_or_explain(what: str, *words: object) -> None:
    """Runs a command. If it fails, raises `StepFailure` with `what` and the end of the command's output."""
    if (result := run(*words, check=False)).returncode:
        lines = (result.stderr or result.stdout).strip().splitlines()
        raise StepFailure(f"{what}: " + "\n".join(lines[-LOG_LINES:]))
