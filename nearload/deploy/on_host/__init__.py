"""The part of `nearload deploy` that runs on each host, as root. `steps.py` is its entry point.

The switch to a new version runs on the host from start to end, so that it completes or rolls back even if the SSH
connection breaks. `release.on_host_program` packs this folder's .py files, and nothing else, for upload. They may
import only each other and the standard library, so that a broken release cannot break its own rollback.
"""
