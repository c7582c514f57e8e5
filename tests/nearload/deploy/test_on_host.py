"""The parts of the program for hosts that need neither root nor systemd. The Docker tests cover the rest."""

import socket
import subprocess
import sys

from nearload.deploy.on_host.steps import bind_error
from nearload.deploy.release import on_host_program


def test_the_packed_program_needs_only_the_standard_library(tmp_path):
    (tmp_path / "on_host.pyz").write_bytes(on_host_program())
    code = "import sys; sys.path.insert(0, 'on_host.pyz'); from on_host.steps import main"
    subprocess.run([sys.executable, "-ISc", code], cwd=tmp_path, check=True)


def socket_unit(address):
    return f"[Socket]\nListenStream={address}\nBindIPv6Only=both\n"


def test_a_port_that_is_taken_is_named_as_the_cause():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        assert bind_error(socket_unit(address)) == f"cannot listen on {address}: Address already in use"


def test_a_port_that_only_an_old_connection_uses_counts_as_free():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        host, port = listener.getsockname()
        with socket.create_connection((host, port)), listener.accept()[0]:
            listener.close()
            assert bind_error(socket_unit(f"{host}:{port}")) is None
