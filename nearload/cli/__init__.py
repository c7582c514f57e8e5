"""The command line. `app.py` lists the commands."""

import sys

from node.process import signals


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        signals.hold_for_start()
    # Only now, since the imports are most of a daemon's start.
    from nearload.cli.app import run_command

    run_command()
