"""What a deployment keeps on a host, and where."""

from pathlib import Path
from typing import Literal, TypedDict

USER = "nearload"
SERVICE, SOCKET, HAPROXY = "nearload.service", "nearload.socket", "nearload-haproxy.service"
HOME = Path("/opt/nearload")
RELEASES, CURRENT, PREVIOUS = HOME / "releases", HOME / "current", HOME / "previous.json"
CONFIG = Path("/etc/nearload/nearload.toml")
TLS_FOLDER = CONFIG.with_name("tls")
HAPROXY_CONFIG, HAPROXY_SOCKET = CONFIG.with_name("haproxy.cfg"), Path("/run/nearload-haproxy/admin.sock")
UNITS = Path("/etc/systemd/system")
COMMAND = Path("/usr/local/bin/nearload")
COMPLETE = "complete"  # marks a release as wholly installed, and holds the name of its set of dependencies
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
    """All that a switch changes, and a rollback restores: a release's name, and the text of each file, if any."""

    release: str
    config: str
    unit: str
    socket: str
    haproxy: str
    haproxy_unit: str


class HostFacts(TypedDict):
    version: Version
    releases: dict[str, str]
    """Those that can run, each with the name of its set of dependencies."""
    tls_files: dict[str, str]
    """Certificates by file name. A key is listed, but with no text."""
    running: bool
    port_is_held: bool
    """By the socket unit or by HAProxy."""
    enabled: bool
    draining: bool
