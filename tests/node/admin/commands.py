"""Runs `nearload` commands inside the test's process, which saves a second of imports each."""

import io
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

from nearload.cli.app import build_app, run_app


def nearload(*words):
    """Returns what `subprocess.run` would, with the output as text."""
    argv, out, err = ["nearload", *map(str, words)], io.StringIO(), io.StringIO()
    status = 0
    with patch.object(sys, "argv", argv), redirect_stdout(out), redirect_stderr(err):
        try:
            run_app(build_app())
        except SystemExit as ending:
            status = ending.code
    if isinstance(status, str):  # the interpreter would print it, and exit with 1
        print(status, file=err)
        status = 1
    return subprocess.CompletedProcess(argv, status, out.getvalue(), err.getvalue())
