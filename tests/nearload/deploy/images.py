"""Builds the Docker tests' Debian base image and downloads their wheels, so that no image has to be pulled.

Both are cached between runs, under a digest of what went into them.
"""

import hashlib
import os
import platform
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "nearload-tests"
SUITE, PYTHON, GLIBC_MINOR = "bookworm", "3.11", 36
# One image is both the Dockerfile's base and the stand-in for a VM, since building it takes most of a first run.
PACKAGES = "python3,python3-venv,systemd,systemd-sysv,dbus,openssh-server,sudo,haproxy"
DEBS = ("python3.11-venv_*.deb", "haproxy_*.deb")
REPOSITORY = "srv/debs"


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, **options)
    assert result.returncode == 0, f"{command}:\n{result.stdout[-3000:]}\n{result.stderr[-3000:]}"
    return result.stdout


def digest(*recipe):
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]


def base_image(client):
    """Returns the image's tag, and builds it with debootstrap unless the engine has it."""
    tag = f"nearload-test-base:{digest(SUITE, PACKAGES, DEBS, REPOSITORY)}"
    if not client.images.list(tag):
        with tempfile.TemporaryDirectory(prefix="nearload-base-") as folder:
            root, archive = Path(folder, "root"), Path(folder, "root.tar")
            run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", SUITE, root)
            keep_local_repository(root)
            run("chroot", root, "dpkg", "--purge", "haproxy")  # what it depends on stays
            unused = ("var/cache/apt/archives/*.deb", "var/lib/apt/lists/*", "usr/share/doc", "usr/share/locale")
            run("tar", "-C", root, *(f"--exclude=./{path}" for path in unused), "-cf", archive, ".")
            run("docker", "import", archive, tag)
    return tag


def keep_local_repository(root):
    """Makes an apt repository in the image, since test hosts reach no mirror but must install venv and HAProxy."""
    (root / REPOSITORY).mkdir()
    entries = []
    for pattern in DEBS:
        (deb,) = (root / "var/cache/apt/archives").glob(pattern)
        data = deb.rename(root / REPOSITORY / deb.name).read_bytes()
        location = f"Filename: ./{deb.name}\nSize: {len(data)}\nSHA256: {hashlib.sha256(data).hexdigest()}\n"
        entries.append(run("dpkg-deb", "--field", root / REPOSITORY / deb.name) + location)
    (root / REPOSITORY / "Packages").write_text("\n".join(entries))
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] file:/{REPOSITORY} ./\n")


def wheels():
    """Returns a folder with the wheels of nearload's dependencies, for the image's Python and glibc."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needs = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    folder = CACHE / f"wheels-{digest(needs, PYTHON, GLIBC_MINOR)}"
    if not folder.is_dir():
        tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC_MINOR + 1))]
        target = [f"--python-version={PYTHON}", *(f"--platform={tag}_{platform.machine()}" for tag in tags)]
        with tempfile.TemporaryDirectory(dir=CACHE) as draft:
            run(sys.executable, "-m", "pip", "download", "--only-binary=:all:", *target, f"--dest={draft}/all", *needs)
            Path(draft, "all").rename(folder)
    return folder
