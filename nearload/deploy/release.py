"""Builds what `nearload deploy` sends to a host: the nearload wheel, the systemd units and the `on_host` program.

A *release* is one wheel with its dependencies, installed in a venv of its own. A *version* is a release together with
the text of a site's config and unit files. Nothing here connects to a host.
"""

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

PACKAGES = ("coordinator", "gossip", "node", "nearload")  # as in pyproject.toml
_WHEEL_METADATA = b"Wheel-Version: 1.0\nGenerator: nearload\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_DIGEST_HEX_DIGITS = 12
STOP_MARGIN_S = 15  # added to the daemon's own drain timeout, so that systemd does not kill it while it drains


@dataclass(frozen=True)
class WheelBundle:
    """A release before it is installed: a nearload wheel and what it depends on."""

    file_name: str
    wheel: bytes
    requirements: tuple[str, ...]
    dependencies: tuple[Path, ...] | None
    """Local wheels that satisfy `requirements`, or None if each host's pip fetches them from its package index."""

    @property
    def supports_systemd(self) -> bool:
        """Whether the daemon in this wheel supports socket activation and sd_notify. Version 0.1 does neither."""
        with zipfile.ZipFile(io.BytesIO(self.wheel)) as archive:
            return any(name.startswith("node/") and name.endswith("/systemd.py") for name in archive.namelist())

    def dependency_set(self, python: str) -> str:
        """Returns a digest that is equal for two releases whose venvs differ only in nearload itself.

        It is empty if the dependencies come from a package index, since their versions are then unknown.
        """
        return (
            hashlib.sha256(self._dependency_inputs(python)).hexdigest()[:_DIGEST_HEX_DIGITS]
            if self.dependencies
            else ""
        )

    def name(self, python: str) -> str:
        """Returns the release's folder name, VERSION-DIGEST. It changes exactly when the inputs to the venv do."""
        digest = hashlib.sha256(self.wheel + self._dependency_inputs(python))
        return f"{self.file_name.split('-')[1]}-{digest.hexdigest()[:_DIGEST_HEX_DIGITS]}"

    def _dependency_inputs(self, python: str) -> bytes:
        return "\0".join([python, *self.requirements, *(path.name for path in self.dependencies or ())]).encode()


def load_release(inventory: Inventory) -> WheelBundle:
    """Returns the release that the inventory asks for: its `package`, or else the running nearload."""
    excluded = () if inventory.solvers else SOLVERS
    dependencies = None
    if inventory.wheels:
        found = sorted(inventory.wheels.glob("*.whl"))
        dependencies = tuple(path for path in found if _project_of(path.name) not in ("nearload", *excluded))
        if not dependencies:
            raise UserError(f"wheels: {inventory.wheels} holds no wheel; fill it with `pip download --dest FOLDER`")
    file_name, wheel = _read_wheel(inventory.package) if inventory.package else own_wheel()
    try:
        requirements = _requirements_of(file_name, wheel)
    except (zipfile.BadZipFile, KeyError):
        raise UserError(f"package: {inventory.package} is not a wheel of the version in its name") from None
    wanted = tuple(requirement for requirement in requirements if _project_of(requirement) not in excluded)
    return WheelBundle(file_name, wheel, wanted, dependencies)


def _read_wheel(package: Path) -> tuple[str, bytes]:
    if not package.match("nearload-*-*-*-*.whl"):
        raise UserError(f"package: {package} is not named as a nearload wheel is: nearload-VERSION-py3-none-any.whl")
    try:
        return package.name, package.read_bytes()
    except OSError as error:
        raise UserError(f"package: cannot read {package}: {error.strerror}") from None


def _requirements_of(file_name: str, wheel: bytes) -> list[str]:
    """Returns the requirements in a wheel's metadata, without those of its extras."""
    with zipfile.ZipFile(io.BytesIO(wheel)) as archive:
        headers = email.message_from_bytes(archive.read(f"nearload-{file_name.split('-')[1]}.dist-info/METADATA"))
    return [requirement for requirement in headers.get_all("Requires-Dist", []) if "extra ==" not in requirement]


def _project_of(text: str) -> str:
    """Returns the first word of a requirement or of a wheel's file name, in lower case."""
    return re.split(r"\W", text)[0].lower()


def own_wheel() -> tuple[str, bytes]:
    """Packs the running nearload as a wheel, however it was installed, and returns its file name and content.

    The same source files always give the same bytes, so that an unchanged nearload is not deployed again.
    """
    installed = metadata.distribution("nearload")
    stem = f"nearload-{installed.version}"
    files = dict(file for package in PACKAGES for file in _files_of(package))
    files[f"{stem}.dist-info/WHEEL"] = _WHEEL_METADATA
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        if (text := installed.read_text(name)) is not None:
            files[f"{stem}.dist-info/{name}"] = text.encode()
    record = "".join(f"{name},sha256={_record_digest(data)},{len(data)}\n" for name, data in files.items())
    files[f"{stem}.dist-info/RECORD"] = f"{record}{stem}.dist-info/RECORD,,\n".encode()
    return f"{stem}-py3-none-any.whl", _zip(files)


def _zip(files: dict[str, bytes]) -> bytes:
    """Packs files reproducibly: with a fixed date, and uncompressed, since builds of zlib differ in their output."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return packed.getvalue()


def _files_of(package: str) -> Iterator[tuple[str, bytes]]:
    """Yields the archive name and content of each file of a top-level package, except caches and hidden files."""
    folder = Path(str(resources.files(package)))
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if path.is_file() and not any(part == "__pycache__" or part.startswith(".") for part in relative.parts):
            yield f"{package}/{relative.as_posix()}", path.read_bytes()


def _record_digest(data: bytes) -> str:
    """Returns a file's hash as a wheel's RECORD writes it."""
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()


def wanted_version(inventory: Inventory, name: str, release: WheelBundle, admin_token: str) -> Version:
    """Returns the version that a site should run. HAProxy's configuration is left empty: the host generates it.

    Units are compared by their text, comments included. So any edit of `units/nearload.socket` makes the next upgrade
    close and reopen the users' port.
    """
    config = Config.model_validate(inventory.settings_of(name))
    with_haproxy = inventory.runs_haproxy(name)
    # A socket unit can hold the users' port only if `listen` is an IP address, since systemd resolves no host names.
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
    """Packs the `on_host` package as a zipapp. It is a top-level package there, so its imports must be relative."""
    sources = (file for file in resources.files("nearload.deploy.on_host").iterdir() if file.name.endswith(".py"))
    files = {f"on_host/{file.name}": file.read_bytes() for file in sources}
    return _zip(files | {"__main__.py": b"from on_host.steps import main\nmain()\n"})
