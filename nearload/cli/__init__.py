"""The `nearload` command line. `main` is the entry point, and `app.py` lists the commands."""

import gc
import sys

from node.process import signals


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        signals.hold_for_start()
    # Imports are most of a command's start-up time, so they come after the signal set-up. They create many objects
    # that live for good, and the garbage collector would spend a tenth of that time scanning them in vain.
    gc.disable()
    from nearload.cli.app import build_app, run_app

    app = build_app()
    gc.freeze()
    gc.enable()
    run_app(app)
