"""The delay relays, seen from the sockets on either side."""

import random
import socket
import struct
import threading
import time

import pytest

from nearload.lab.rig.ports import Ports
from nearload.lab.rig.services import DelayRelays

ONE_WAY_MS = 20
TIMEOUT_S = 60


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The relays, a listening target, the address of a link to it, and that of a link to a closed port."""
    with Ports() as ports, socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(TIMEOUT_S)
        link, dead = ports.address(), ports.address()
        links = [(link, f"127.0.0.1:{server.getsockname()[1]}", ONE_WAY_MS), (dead, ports.address(), 1)]
        with DelayRelays(links, tmp_path_factory.mktemp("relays") / "log") as relays:
            yield relays, server, link, dead
            assert relays.process.log() == ""


def connect(address):
    return socket.create_connection(("127.0.0.1", int(address.split(":")[1])), timeout=TIMEOUT_S)


@pytest.fixture
def ends(lab):
    """The client's and the target's socket of one connection through the delayed link."""
    _, server, link, _ = lab
    with connect(link) as near, server.accept()[0] as far:
        far.settimeout(TIMEOUT_S)
        yield near, far


def test_each_direction_is_delayed(ends):
    for sender, receiver in (ends, ends[::-1]) * 2:
        start = time.monotonic()
        sender.sendall(b"x")
        assert receiver.recv(1) == b"x"
        assert time.monotonic() - start >= ONE_WAY_MS / 1000


def test_a_half_close_leaves_the_other_direction_open(ends):
    near, far = ends
    near.sendall(b"request")
    near.shutdown(socket.SHUT_WR)
    assert far.makefile("rb").read() == b"request"
    far.sendall(b"response")
    far.close()
    assert near.makefile("rb").read() == b"response"


@pytest.mark.parametrize("order", [1, -1])
def test_a_reset_arrives_as_a_reset(ends, order):
    one, other = ends[::order]
    one.sendall(b"x")
    other.recv(1)
    one.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    one.close()
    with pytest.raises(ConnectionResetError):
        other.recv(1)


def test_a_refusal_arrives_as_a_reset(lab):
    with pytest.raises(ConnectionResetError), connect(lab[3]) as near:
        near.recv(1)


def test_a_slow_reader_holds_the_sender_back_and_gets_every_byte(ends):
    near, far = ends
    data = random.Random(0).randbytes(1 << 20) * 64
    sender = threading.Thread(target=near.sendall, args=(data,))
    sender.start()
    sender.join(0.7)
    assert sender.is_alive()
    # Compared outside the assert, so that a failure does not print a diff of 64 MiB.
    whole = far.makefile("rb").read(len(data)) == data
    assert whole
    sender.join()


def test_a_cut_link_is_silent_until_healed(lab, ends):
    relays, _, link, _ = lab
    near, far = ends
    relays.cut(link)
    near.sendall(b"held")
    far.settimeout(0.2)
    with pytest.raises(TimeoutError):
        far.recv(4)
    relays.heal(link)
    far.settimeout(TIMEOUT_S)
    assert far.recv(4) == b"held"
    relays.reset(link)
    with pytest.raises(ConnectionResetError):
        near.recv(1)


def test_a_connection_abandoned_during_a_cut_never_arrives(lab):
    relays, server, link, _ = lab
    relays.cut(link)
    with pytest.raises(ConnectionResetError), connect(link) as stale:
        stale.sendall(b"stale")
        stale.shutdown(socket.SHUT_WR)
        stale.recv(1)
    relays.heal(link)
    with connect(link) as near, server.accept()[0] as far:
        near.sendall(b"fresh")
        assert far.recv(5) == b"fresh"
