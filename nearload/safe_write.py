"""Writing a file so that a reader sees all of it or none."""

import contextlib
import os
import stat
import tempfile
from pathlib import Path

from node.errors import UserError

PRIVATE = 0o600
PUBLIC = 0o644


def write_whole(path: Path, data: bytes, mode: int, *, replace: bool) -> None:
    """A file that is replaced keeps its owner, so that a daemon can read what root renewed."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(dir=path.parent, prefix=".nearload-")
        draft = Path(name)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(data)
                file.flush()
                os.fchmod(handle, mode)
                if replace:
                    _copy_owner(path, handle)
                os.fsync(handle)
            if replace:
                draft.replace(path)
            else:
                _link_new(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"{path}: cannot write it: {error.strerror}") from None


def _link_new(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)
    except FileExistsError:
        raise UserError(f"{path} exists already, and was left as it is") from None


def _copy_owner(path: Path, handle: int) -> None:
    with contextlib.suppress(FileNotFoundError, PermissionError):
        old = path.stat()
        if stat.S_ISREG(old.st_mode):
            os.fchown(handle, old.st_uid, old.st_gid)
