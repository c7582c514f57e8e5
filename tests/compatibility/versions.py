"""Running an earlier release or today's code, and comparing what they print."""

import os
import subprocess
import sys

from nearload.lab.rig.releases import CHECKOUT, Release

TODAY = Release("today", CHECKOUT)


def python(release, *arguments, cwd=None):
    env = {key: value for key, value in os.environ.items() if not key.upper().startswith("NEARLOAD_")} | release.env
    done = subprocess.run([sys.executable, *map(str, arguments)], env=env, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, f"{release.commit}: {arguments}\n{done.stdout}{done.stderr}"
    return done.stdout


def nearload(release, *arguments, cwd=None):
    return python(release, "-m", "nearload", *arguments, cwd=cwd)


def leaves(value, path=()):
    """Nested JSON or TOML as {path: value}. A table or list is there too, as its type."""
    if not isinstance(value, dict | list):
        return {path: value}
    found = {path: type(value).__name__}
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        found |= leaves(inner, (*path, key))
    return found


def keys(value, sites=()):
    """The dotted keys of nested JSON, whatever the order of its lists. Sites' names are data, and not keys."""
    return {".".join(part for part in path if isinstance(part, str) and part not in sites) for path in leaves(value)}
