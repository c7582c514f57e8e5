"""The rig's child processes, port reservations, timers and TOML writer."""

import asyncio
import signal
import socket
import sys
import time
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearload.lab.rig.ports import HOST, Ports, accepts
from nearload.lab.rig.processes import Process, ProcessFailed, wait_until
from nearload.lab.rig.toml_text import to_toml
from nearload.lab.traffic.timers import Timers
from node.config.files import merged

PARENT = """
import pathlib, signal, sys, time
from nearload.lab.rig.ports import accepts
from nearload.lab.rig.processes import Process
listen = f"import socket, time; held = socket.create_server(('127.0.0.1', {sys.argv[1]})); time.sleep(100)"
with Process([sys.executable, "-c", listen], pathlib.Path(sys.argv[2])) as child:
    child.wait_for(lambda: accepts(int(sys.argv[1])))
    child.signal(signal.SIGSTOP)
    print("started", flush=True)
    time.sleep(100)
"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGHUP])
def test_even_a_stopped_child_ends_with_its_parent(ports, tmp_path, number):
    port = ports.take()
    with Process([sys.executable, "-c", PARENT, str(port), tmp_path / "child"], tmp_path / "parent") as parent:
        parent.wait_for(lambda: "started" in parent.log())
        assert accepts(port)
        parent.signal(number)
        wait_until(lambda: not accepts(port))


def test_a_child_that_fails_shows_its_log(tmp_path):
    with Process(["sh", "-c", "echo no luck; exit 3"], tmp_path / "log") as child:
        with pytest.raises(ProcessFailed, match=r"(?s)status 3.*no luck"):
            child.wait_for(lambda: False)
        assert child.stop() == 3


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reserve a port")
def test_a_port_is_reserved_for_a_server(ports):
    port = ports.take()
    with socket.socket() as other, pytest.raises(OSError, match="in use"):
        other.bind(("127.0.0.1", port))
    assert not accepts(port)
    with socket.create_server(("127.0.0.1", port)):
        assert accepts(port)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reserve a port")
def test_the_kernel_gives_a_reserved_port_to_no_other_socket(ports):
    """With 300 of about 28,000 ports reserved, chance alone would give each kind of socket about 10 of them."""
    reserved = {ports.take() for _ in range(300)}
    assert len(reserved) == 300
    for _ in range(1000):
        with (
            Ports() as other_run,
            socket.create_server((HOST, 0)) as server,
            socket.create_connection(server.getsockname()) as client,
        ):
            assert reserved.isdisjoint({other_run.take(), server.getsockname()[1], client.getsockname()[1]})


@pytest.mark.parametrize("platform", [sys.platform, "darwin"])
async def test_timers_fire_in_order_and_never_early(monkeypatch, platform):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        timers = Timers()
    start, fired = time.monotonic(), asyncio.Queue()
    moments = [start + offset for offset in (0.02, -1, 0.0003, 0.011)]
    for moment in moments:
        timers.call_at(moment, lambda moment=moment: fired.put_nowait((moment, time.monotonic() >= moment)))
    assert [await fired.get() for _ in moments] == [(moment, True) for moment in sorted(moments)]
    timers.close()


VALUES = st.recursive(
    st.text() | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)


@given(st.dictionaries(st.text(), VALUES, max_size=4))
def test_written_toml_reads_back(table):
    assert tomllib.loads(to_toml(table)) == table


def test_none_removes_a_key():
    assert tomllib.loads(to_toml(merged({"a": {"b": 1, "c": 2}}, {"a": {"b": None}}))) == {"a": {"c": 2}}
