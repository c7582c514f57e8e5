"""The files and systemd units that a deployment keeps on a host, and the types that describe their state.

Both ends of the SSH connection import this module. Later releases read what this one leaves on a host, so the paths,
SIGNATURE and the keys of `Version` must not change.
"""

from pathlib import Path
from typing import Literal, TypedDict

USER = "nearload"
COMMAND = Path("/usr/local/bin/nearload")

UNITS = Path("/etc/systemd/system")
SERVICE = "nearload.service"
SOCKET = "nearload.socket"
HAPROXY = "nearload-haproxy.service"

HOME = Path("/opt/nearload")
RELEASES = HOME / "releases"  # one venv for each release
COMPLETE = "complete"  # a file in a venv, written last, that holds the digest of the venv's dependencies
CURRENT = HOME / "current"  # a link to the venv in use
PREVIOUS = HOME / "previous.json"  # the `Version` from before the latest switch

CONFIG = Path("/etc/nearload/nearload.toml")
TLS_FOLDER = CONFIG.with_name("tls")
HAPROXY_CONFIG = CONFIG.with_name("haproxy.cfg")
HAPROXY_SOCKET = Path("/run/nearload-haproxy/admin.sock")

# Each of FILES starts with this text. A deployment refuses to overwrite one that does not.
SIGNATURE = "# Written by `nearload deploy`"
HEADER = f"{SIGNATURE}, which overwrites changes: edit the inventory instead.\n"

Part = Literal["config", "unit", "socket", "haproxy", "haproxy_unit"]
FILES: dict[Part, Path] = {
    "config": CONFIG,
    "unit": UNITS / SERVICE,
    "socket": UNITS / SOCKET,
    "haproxy": HAPROXY_CONFIG,
    "haproxy_unit": UNITS / HAPROXY,
}


class Version(TypedDict):
    """What a switch changes and a rollback restores: the release's name, and the text of each of FILES.

    An empty text means that the file does not exist.
    """

    release: str
    config: str
    unit: str
    socket: str
    haproxy: str
    haproxy_unit: str


class HostFacts(TypedDict):
    """A host's state at the start of a deployment."""

    version: Version
    releases: dict[str, str]
    """The names of the installed releases that can run, each with the digest of its dependencies."""
    tls_files: dict[str, str]
    """The text of each .pem file in TLS_FOLDER, by name. Other files, such as the key, are listed with no text."""
    running: bool
    port_is_held: bool
    """Whether the socket unit or HAProxy is active, and so keeps the users' port open while the daemon restarts."""
    enabled: bool
    """Whether the daemon starts at boot."""
    draining: bool
