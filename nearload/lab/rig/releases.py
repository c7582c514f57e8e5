"""Unpacks an earlier revision of nearload from the git history, so that it can run beside the present code.

The compatibility tests use this to run released daemons and commands, and the benchmarks for `--against`.
"""

import io
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

from node.errors import UserError

RELEASES = {"0.1": "6d4662f", "0.2": "5a29b42"}
"""The commit of each earlier version."""
FIRST_RELEASE = RELEASES["0.1"]
CHECKOUT = Path(__file__).resolve().parents[3]
GIT_TIMEOUT_S = 60.0


class RevisionMissing(UserError):
    """There is no git, no checkout, or no such commit in its history."""


@dataclass(frozen=True)
class Release:
    """The source of one commit in `folder`. It runs on this interpreter, with the dependencies installed here."""

    commit: str
    folder: Path

    @property
    def command(self) -> tuple[str, ...]:
        """The `nearload` command. It runs this release's code only when started with the variables of `env`."""
        return (sys.executable, "-m", "nearload")

    @property
    def env(self) -> dict[str, str]:
        """Environment variables with which any Python process and its children import this release."""
        # Without a safe path the working folder comes first, and that may be the checkout.
        return {"PYTHONPATH": str(self.folder), "PYTHONSAFEPATH": "1"}


def unpack(revision: str, folder: Path, checkout: Path = CHECKOUT) -> Release:
    """Writes the files of a version, commit, tag or branch into a subfolder of `folder`. Needs no network."""
    # Git would otherwise search upwards, and find the repository of whoever keeps a venv in theirs.
    if not (checkout / ".git").exists():
        raise RevisionMissing(f"revision {revision!r} needs a git checkout of nearload, and {checkout} is not one")
    name = RELEASES.get(revision, revision)
    found = _git(checkout, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{name}^{{commit}}")
    if found.returncode:
        cause = found.stderr.decode(errors="replace").strip() or "a shallow clone needs `git fetch --unshallow`"
        raise RevisionMissing(f"the history of {checkout} has no revision {revision!r}: {cause}")
    commit = found.stdout.decode().strip()
    packed = _git(checkout, "archive", "--format=zip", "-0", commit)
    if packed.returncode:
        raise RevisionMissing(f"git cannot read revision {revision!r}: {packed.stderr.decode(errors='replace')}")
    release = Release(commit, folder.resolve() / commit)
    with zipfile.ZipFile(io.BytesIO(packed.stdout)) as archive:
        # The installed nearload would silently stand in for a missing one.
        if "nearload/__main__.py" not in archive.namelist():
            raise UserError(f"revision {revision!r} has no nearload command")
        archive.extractall(release.folder)
    return release


def _git(checkout: Path, *arguments: str) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run(["git", "-C", checkout, *arguments], capture_output=True, timeout=GIT_TIMEOUT_S)
    except FileNotFoundError:
        raise RevisionMissing("an earlier revision needs git, which is not installed") from None
