"""Fixtures for the tests of the file readers."""

import pytest


@pytest.fixture
def write(tmp_path):
    """A function that writes text or bytes to a temporary file, and returns the file's path."""

    def write(content, name="latency.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
