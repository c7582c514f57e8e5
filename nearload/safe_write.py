"""Atomic file writes, for keys, certificates, configs and results: a reader never sees a partly written file."""

import contextlib
import os
import stat
import tempfile
from pathlib import Path

from node.errors import UserError

# File modes: for secrets, and for everything else.
PRIVATE = 0o600
PUBLIC = 0o644


def write_atomically(path: Path, data: bytes, mode: int, *, replace: bool) -> None:
    """Writes a temporary file and moves it to `path`. Unless `replace` is set, an existing file is an error.

    A replaced file keeps its owner where that is permitted, so that a daemon can still read a key that root renewed.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".nearload-")
        draft = Path(name)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                os.fchmod(descriptor, mode)
                if replace:
                    _copy_owner(path, descriptor)
                os.fsync(descriptor)
            if replace:
                draft.replace(path)
            else:
                _link_new(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"{path}: cannot write it: {error.strerror}") from None


def _link_new(draft: Path, path: Path) -> None:
    """Gives the draft its name by a hard link which, unlike a rename, fails if the name is taken."""
    try:
        os.link(draft, path)
    except FileExistsError:
        raise UserError(f"{path} exists already, and was left as it is") from None


def _copy_owner(path: Path, descriptor: int) -> None:
    with contextlib.suppress(FileNotFoundError, PermissionError):
        old = path.stat()
        if stat.S_ISREG(old.st_mode):
            os.fchown(descriptor, old.st_uid, old.st_gid)
