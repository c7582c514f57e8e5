"""Fixtures for the Docker tests: the engine, and the base image and wheels that their containers are made from."""

import fcntl
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest

from tests.nearload.deploy import images


@pytest.fixture(scope="session")
def engine():
    """A Docker client. Tests that use it skip where they could not build the base image."""
    docker = pytest.importorskip("docker")
    if os.geteuid() != 0 or not shutil.which("debootstrap") or not shutil.which("docker"):
        pytest.skip("needs root, debootstrap and Docker")
    try:
        client = docker.from_env(timeout=180)
        client.ping()
    except (docker.errors.DockerException, OSError) as error:
        pytest.skip(f"needs a running Docker engine: {error}")
    with closing(client):
        yield client


@pytest.fixture(scope="session")
def supplies(engine):
    """The base image's tag as `base`, and the folder of the dependencies' wheels as `wheels`."""
    images.CACHE.mkdir(parents=True, exist_ok=True)
    with (images.CACHE / "lock").open("w") as lock, ThreadPoolExecutor() as pool:
        fcntl.flock(lock, fcntl.LOCK_EX)  # test files run in parallel, and the first one builds these for all
        base, wheels = pool.submit(images.base_image, engine), pool.submit(images.wheels)
        return SimpleNamespace(base=base.result(), wheels=wheels.result())
