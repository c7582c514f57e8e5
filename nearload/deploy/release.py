"""What is installed on the hosts: a nearload wheel, and maybe the wheels of its dependencies."""

import base64
import email
import hashlib
import io
import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path

from nearload.cli.app import SOLVERS
from nearload.deploy.inventory import Inventory
from nearload.deploy.on_host.layout import HAPROXY, SERVICE, SOCKET, Version
from node.config import Config
from node.errors import UserError

PACKAGES = ("coordinator", "gossip", "node", "nearload")
_WHEEL = b"Wheel-Version: 1.0\nGenerator: nearload\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_DIGEST_HEX_DIGITS = 12
STOP_MARGIN_S = 15


@dataclass(frozen=True)
class WheelBundle:
    file_name: str
    wheel: bytes
    requirements: tuple[str, ...]
    dependencies: tuple[Path, ...] | None
    """The wheels that meet them. None leaves them to the package index that each host's pip uses."""

    @property
    def supports_systemd(self) -> bool:
        """Whether its daemon takes a socket from systemd, and says when it is ready. The first release does neither."""
        with zipfile.ZipFile(io.BytesIO(self.wheel)) as archive:
            return any(name.startswith("node/") and name.endswith("/systemd.py") for name in archive.namelist())

    def dependency_set(self, python: str) -> str:
        """The same for two releases whose venvs differ only in nearload. Empty if an index decides what they hold."""
        return (
            hashlib.sha256(self._dependency_inputs(python)).hexdigest()[:_DIGEST_HEX_DIGITS]
            if self.dependencies
            else ""
        )

    def name(self, python: str) -> str:
        """The folder of its venv. It changes when, and only when, something else would be installed."""
        digest = hashlib.sha256(self.wheel + self._dependency_inputs(python))
        return f"{self.file_name.split('-')[1]}-{digest.hexdigest()[:_DIGEST_HEX_DIGITS]}"

    def _dependency_inputs(self, python: str) -> bytes:
        return "\0".join([python, *self.requirements, *(path.name for path in self.dependencies or ())]).encode()


def load_release(inventory: Inventory) -> WheelBundle:
    excluded = () if inventory.solvers else SOLVERS
    dependencies = None
    if inventory.wheels:
        found = sorted(inventory.wheels.glob("*.whl"))
        dependencies = tuple(path for path in found if _project_of(path.name) not in ("nearload", *excluded))
        if not dependencies:
            raise UserError(f"wheels: {inventory.wheels} holds no wheel; fill it with `pip download --dest FOLDER`")
    file_name, wheel = _read_wheel(inventory.package) if inventory.package else own_wheel()
    try:
        needs = _requirements_of(file_name, wheel)
    except (zipfile.BadZipFile, KeyError):
        raise UserError(f"package: {inventory.package} is not a wheel of the version in its name") from None
    return WheelBundle(
        file_name, wheel, tuple(need for need in needs if _project_of(need) not in excluded), dependencies
    )


def _read_wheel(package: Path) -> tuple[str, bytes]:
    if not package.match("nearload-*-*-*-*.whl"):
        raise UserError(f"package: {package} is not named as a nearload wheel is: nearload-VERSION-py3-none-any.whl")
    try:
        return package.name, package.read_bytes()
    except OSError as error:
        raise UserError(f"package: cannot read {package}: {error.strerror}") from None


def _requirements_of(file_name: str, wheel: bytes) -> list[str]:
    with zipfile.ZipFile(io.BytesIO(wheel)) as archive:
        fields = email.message_from_bytes(archive.read(f"nearload-{file_name.split('-')[1]}.dist-info/METADATA"))
    return [need for need in fields.get_all("Requires-Dist", []) if "extra ==" not in need]


def _project_of(text: str) -> str:
    """The first word of a requirement, or of a wheel's name."""
    return re.split(r"\W", text)[0].lower()


def own_wheel() -> tuple[str, bytes]:
    """The running nearload, packed again, however it was installed. The same files give the same bytes."""
    installed = metadata.distribution("nearload")
    stem = f"nearload-{installed.version}"
    files = dict(file for package in PACKAGES for file in _files_of(package))
    files[f"{stem}.dist-info/WHEEL"] = _WHEEL
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        if (text := installed.read_text(name)) is not None:
            files[f"{stem}.dist-info/{name}"] = text.encode()
    record = "".join(f"{name},sha256={_record_digest(data)},{len(data)}\n" for name, data in files.items())
    files[f"{stem}.dist-info/RECORD"] = f"{record}{stem}.dist-info/RECORD,,\n".encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in files.items():
            # Stored, since two builds of zlib may compress the same data differently.
            archive.writestr(zipfile.ZipInfo(name), data)
    return f"{stem}-py3-none-any.whl", packed.getvalue()


def _files_of(package: str) -> Iterator[tuple[str, bytes]]:
    folder = Path(str(resources.files(package)))
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if path.is_file() and not any(part == "__pycache__" or part.startswith(".") for part in relative.parts):
            yield f"{package}/{relative.as_posix()}", path.read_bytes()


def _record_digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()


def wanted_version(inventory: Inventory, name: str, release: WheelBundle, admin_token: str) -> Version:
    """Without HAProxy's configuration, which only the host can print."""
    config = Config.model_validate(inventory.settings_of(name))
    with_haproxy = inventory.runs_haproxy(name)
    # systemd resolves no names.
    with_socket = release.supports_systemd and config.dataplane.kind == "builtin" and config.listen.ip is not None
    placeholders = {
        "TYPE": "notify" if release.supports_systemd else "exec",
        "NEEDS": "network-online.target" + f" {SOCKET}" * with_socket + f" {HAPROXY}" * with_haproxy,
        "STOP_SECONDS": math.ceil(config.timeouts.drain_s) + STOP_MARGIN_S,
        "LISTEN": config.listen,
    }

    def unit(file_name: str) -> str:
        text = (resources.files("nearload.deploy") / "units" / file_name).read_text(encoding="utf-8")
        for placeholder, value in placeholders.items():
            text = text.replace(f"@{placeholder}@", str(value))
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
