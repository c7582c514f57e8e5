"""Fixtures for the lab's tests."""

import sys

import pytest

from nearload.cli import main
from nearload.lab.rig.ports import Ports


@pytest.fixture
def ports():
    with Ports() as ports:
        yield ports


@pytest.fixture
def run_cli(monkeypatch, capsys):
    """Runs `nearload` in this process, and returns its exit status, its output and its error output."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["nearload", *map(str, arguments)])
        with pytest.raises(SystemExit) as exited:
            main()
        printed, status = capsys.readouterr(), exited.value.code
        if isinstance(status, str):  # Python would print this message, and exit with 1
            return 1, printed.out, f"{printed.err}{status}\n"
        return status, printed.out, printed.err

    return run
