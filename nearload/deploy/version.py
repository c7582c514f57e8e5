"""The files that a site's host is to have."""

import io
import math
import zipfile
from importlib import resources

from nearload.deploy.inventory import Inventory
from nearload.deploy.on_host.layout import HAPROXY, SERVICE, SOCKET, Version
from nearload.deploy.release import WheelBundle
from node.config import Config

STOP_MARGIN_S = 15


def wanted_version(inventory: Inventory, name: str, release: WheelBundle, admin_token: str) -> Version:
    """Without HAProxy's configuration, which only the host can print."""
    config = Config.model_validate(inventory.settings_of(name))
    with_haproxy = inventory.runs_haproxy(name)
    # systemd resolves no names.
    with_socket = release.knows_systemd and config.dataplane.kind == "builtin" and config.listen.ip is not None
    blanks = {
        "TYPE": "notify" if release.knows_systemd else "exec",
        "NEEDS": "network-online.target" + f" {SOCKET}" * with_socket + f" {HAPROXY}" * with_haproxy,
        "STOP_SECONDS": math.ceil(config.timeouts.drain_s) + STOP_MARGIN_S,
        "LISTEN": config.listen,
    }

    def unit(file_name: str) -> str:
        text = (resources.files("nearload.deploy") / "units" / file_name).read_text(encoding="utf-8")
        for blank, value in blanks.items():
            text = text.replace(f"@{blank}@", str(value))
        return text

    return Version(
        release=release.name(inventory.python_of(name)),
        config=inventory.config_text(name, admin_token),
        unit=unit(SERVICE),
        socket=unit(SOCKET) if with_socket else "",
        haproxy="",
        haproxy_unit=unit(HAPROXY) if with_haproxy else "",
    )


def on_host_program() -> bytes:
    """The package `on_host`, as an archive that Python runs."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("__main__.py", "from on_host.steps import main\nmain()\n")
        for file in resources.files("nearload.deploy.on_host").iterdir():
            if file.name.endswith(".py"):
                archive.writestr(f"on_host/{file.name}", file.read_bytes())
    return packed.getvalue()
