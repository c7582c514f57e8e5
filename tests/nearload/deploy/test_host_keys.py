"""Host key checks, against a local SSH server that refuses every user.

So an authentication error shows that the client accepted the host's key and went on.
"""

import base64
import hmac
import io
import socket
import threading
import time
from contextlib import suppress

import pytest
from cryptography.hazmat.primitives import serialization as codec
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

pytest.importorskip("pyinfra")
import paramiko
from pyinfra.connectors.sshuserclient.client import get_ssh_config

from nearload.deploy.inventory import Inventory
from nearload.deploy.remote import Unreachable, remotes

ED, OTHER, CA = (ed25519.Ed25519PrivateKey.generate() for _ in range(3))
ECDSA, RSA = ec.generate_private_key(ec.SECP256R1()), rsa.generate_private_key(65537, 2048)
ACCEPTED = "Authentication error"


def public(key):
    return key.public_key().public_bytes(codec.Encoding.OpenSSH, codec.PublicFormat.OpenSSH).decode()


def private(key):
    return key.private_bytes(codec.Encoding.PEM, codec.PrivateFormat.OpenSSH, codec.NoEncryption()).decode()


def hashed(name, salt=b"s" * 20):
    return f"|1|{base64.b64encode(salt).decode()}|{base64.b64encode(hmac.digest(salt, name.encode(), 'sha1')).decode()}"


class CertifiedKey(paramiko.Ed25519Key):
    """The host key ED, presented as a certificate. The arguments can make the certificate invalid in several ways."""

    def __init__(self, signer=CA, name=b"localhost", kind=codec.SSHCertificateType.HOST, left_s=600, damaged=False):
        super().__init__(file_obj=io.StringIO(private(ED)))
        draft = codec.SSHCertificateBuilder().public_key(ED.public_key()).type(kind).valid_principals([name])
        text = draft.valid_after(0).valid_before(int(time.time() + left_s)).sign(signer).public_bytes()
        self.kind, blob = text.decode().split()
        self.blob = bytearray(base64.b64decode(blob))
        self.blob[-20] ^= damaged  # a bit of the signature

    def asbytes(self):
        return bytes(self.blob)


class SshServer:
    def __init__(self, folder):
        self.file, self.certified = folder / ".ssh/known_hosts", None
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.name = f"[localhost]:{self.port}"
        self.key = folder / "id"
        self.key.write_text(private(OTHER))

    def serve_one(self):
        transport = paramiko.Transport(self.listener.accept()[0])
        for kind, key in ((paramiko.Ed25519Key, ED), (paramiko.ECDSAKey, ECDSA)):
            transport.add_server_key(kind.from_private_key(io.StringIO(private(key))))
        transport.add_server_key(paramiko.RSAKey(key=RSA))
        if self.certified:
            transport.server_key_dict[self.certified.kind] = self.certified
        with suppress(paramiko.SSHException, EOFError):
            transport.start_server(server=paramiko.ServerInterface())

    def connection_error(self, text=None, host="LocalHost", **ssh):
        """Connects once and returns the error. `text`, with its placeholders filled, becomes the known_hosts file."""
        if text is not None:
            keys = {"ed": ED, "ecdsa": ECDSA, "rsa": RSA, "other": OTHER, "ca": CA}
            words = {"host": self.name, "hashed": hashed(self.name), "port": self.port}
            self.write("known_hosts", text.format(**words, **{name: public(key) for name, key in keys.items()}))
        threading.Thread(target=self.serve_one, daemon=True).start()
        ssh = {"port": self.port, "key": self.key, "timeout_s": 60, **ssh}
        inventory = Inventory.model_validate({"sites": {"a": {"host": host, "ssh": ssh}}})
        with remotes(inventory, ["a"]) as hosts, pytest.raises(Unreachable) as failure:
            hosts["a"].connect()
        return str(failure.value)

    def write(self, name, text):
        self.file.parent.mkdir(exist_ok=True)
        self.file.with_name(name).write_bytes(text.encode(errors="surrogateescape"))


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    get_ssh_config.cache.clear()
    server = SshServer(tmp_path)
    with server.listener:
        yield server


LINES_ABOVE = [
    "",
    "@cert-authority *.example {ca}\n",
    "@cert-authority * {ca}\n",
    "@revoked * {ca}\n",
    "@unheard-of b.example {ca}\n@revoked\n",
    "b.example ssh-ed25519 not*base64\nb.example\n|1|damaged {ca}\n|1|a|b|c {ca}\n",
    "b.example sk-ssh-ed25519@openssh.com AAAA\nb.example 1024 35 1234567\n",
    "# caf\udce9, in Latin-1\r\n\r\n",
    "\ufeff",
]


@pytest.mark.parametrize("above", LINES_ABOVE)
def test_no_line_hides_the_hosts_below_it(server, above):
    assert "does not match" in server.connection_error(above + "{host} {other}\n")
    assert public(ED) not in server.file.read_text(errors="replace")
    assert ACCEPTED in server.connection_error(above + "{host} {ed}\n", accept_new_host_keys=False)


@pytest.mark.parametrize("names", ["{hashed}", "a.example,{host}", "[LOCAL*]:{port}", "[localhos?]:*,!b", " {host}\t "])
def test_a_host_is_found_however_it_is_named(server, names):
    assert "does not match" in server.connection_error(names + " {other} a comment")
    assert ACCEPTED in server.connection_error(names + " {ed} a comment", accept_new_host_keys=False)


@pytest.mark.parametrize("text", ["{host} {rsa}", "{host} {ecdsa}", "{host} {other}\n{host} {ed}"])
def test_any_key_on_file_will_do(server, text):
    assert ACCEPTED in server.connection_error(text, accept_new_host_keys=False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n{host} ssh-dss AAAA", "known_hosts, line 2"),
        ("{host} ssh-ed25519 damaged!", "does not match"),
        ("{host}", "does not match"),
        ("@revoked * {ed}", "revoked"),
        ("{host} {ed}\n@revoked b.example {ed}", "revoked"),
        ("@cert-authority * {ca}", "no valid certificate"),
        ("@cert-authority * {ed}", "no valid certificate"),
        ("\0{host} {other}", "not UTF-8"),
    ],
)
def test_a_host_that_cannot_be_recognised_is_not_new(server, text, cause):
    assert cause in server.connection_error(text)


@pytest.mark.parametrize("text", [None, "localhost {other}", "*,!{host} {other}\n", "# {host} {other}"])
def test_a_new_host_is_remembered_on_a_line_of_its_own(server, text):
    assert "new ones are not accepted" in server.connection_error(text, accept_new_host_keys=False)
    before = server.file.read_text().splitlines() if text else []
    assert ACCEPTED in server.connection_error()
    assert server.file.read_text().splitlines() == [*before, f"{server.name} {public(ED)}"]


def test_a_certificate_from_a_listed_authority_is_enough(server):
    server.certified = CertifiedKey()
    assert ACCEPTED in server.connection_error("@cert-authority * {ca}\n{host} {other}", accept_new_host_keys=False)
    assert "revoked" in server.connection_error("@cert-authority * {ca}\n@revoked * {ca}")
    assert "revoked" in server.connection_error("@cert-authority * {ca}\n@revoked * {ed}")


@pytest.mark.parametrize(
    "flaw",
    [
        {"signer": OTHER},
        {"name": b"b.example"},
        {"kind": codec.SSHCertificateType.USER},
        {"left_s": -1},
        {"damaged": True},
    ],
)
def test_an_invalid_certificate_is_refused(server, flaw):
    server.certified = CertifiedKey(**flaw)
    assert "no valid certificate" in server.connection_error("@cert-authority * {ca}")
    assert ACCEPTED in server.connection_error("@cert-authority * {ca}\n{host} {ed}")


@pytest.mark.parametrize(
    ("settings", "file", "name"),
    [
        ("HostName localhost", "known_hosts", None),
        ("HostName localhost\nHostKeyAlias first", "known_hosts", "first"),
        ("HostName localhost\nUserKnownHostsFile ~/.ssh/known_hosts ~/.ssh/more", "more", None),
        ("HostName localhost\nGlobalKnownHostsFile ~/.ssh/more", "more", None),
        ("HostName 127.0.0.1\nProxyJump localhost:{port}", "known_hosts", None),
    ],
)
def test_the_users_ssh_config_is_followed_and_jump_hosts_are_checked(server, settings, file, name):
    server.write("config", f"Host alias\n{settings.format(port=server.port)}\n")
    server.write(file, f"@cert-authority *.example {public(CA)}\n{name or server.name} {public(OTHER)}\n")
    assert "does not match" in server.connection_error(host="alias")
