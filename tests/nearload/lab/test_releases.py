import os
import shutil
import subprocess

import pytest

from nearload.lab.rig.releases import CHECKOUT, RevisionMissing, unpack
from node.errors import UserError


@pytest.fixture
def checkout(tmp_path):
    """Its tags are `empty`, `one` and `two`, and the last two print their name."""
    if not shutil.which("git"):
        pytest.skip("needs git")
    folder = tmp_path / "checkout"
    (folder / "nearload").mkdir(parents=True)

    def git(*arguments):
        env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        subprocess.run(["git", *identity, *arguments], cwd=folder, env=env, check=True, capture_output=True)

    git("init")
    for tag in ("empty", "one", "two"):
        (folder / "nearload/__init__.py").touch()
        if tag != "empty":
            (folder / "nearload/__main__.py").write_text(f"print({tag!r})")
        git("add", ".")
        git("commit", "-m", tag)
        git("tag", tag)
    return folder


def test_each_revision_runs_its_own_code_even_from_todays_folder(checkout, tmp_path):
    releases = [unpack(revision, tmp_path, checkout) for revision in ("one", "HEAD")]
    printed = [subprocess.check_output(one.command, env=os.environ | one.env, cwd=CHECKOUT) for one in releases]
    assert printed == [b"one\n", b"two\n"]


@pytest.mark.parametrize("revision", ["three", "", "--all", "one..two", "one:nearload"])
def test_what_is_no_commit_is_named(checkout, tmp_path, revision):
    with pytest.raises(RevisionMissing, match=f"no revision {revision!r}"):
        unpack(revision, tmp_path, checkout)


def test_a_revision_without_the_command_is_refused(checkout, tmp_path):
    with pytest.raises(UserError, match="no nearload command"):
        unpack("empty", tmp_path, checkout)


def test_a_folder_inside_a_repository_is_no_checkout(checkout, tmp_path):
    with pytest.raises(RevisionMissing, match="is not one"):
        unpack("one", tmp_path, checkout / "nearload")
