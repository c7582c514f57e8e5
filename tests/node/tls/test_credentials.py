"""A site's TLS credentials, in real handshakes in memory: names, renewal, and invalid files."""

import shutil
import ssl
import time

import pytest
from cryptography.hazmat.primitives import serialization

from nearload import certs
from node.errors import UserError
from node.tls.credentials import Credentials, peer_name, server_name
from node.tls.handshake import handshake_in_memory


def handshake(client_context, server_context, hostname=None, session=None):
    client, server = handshake_in_memory(client_context, server_context, hostname, session)
    server.write(b"hello")
    assert client.read() == b"hello"
    return client, server


def unchecked_client(files=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if files:
        context.load_cert_chain(files.cert, files.key)
    return context


@pytest.fixture
def ca(tmp_path):
    certs.make_ca(tmp_path / "ca")
    return tmp_path / "ca"


@pytest.fixture
def other_ca(tmp_path):
    certs.make_ca(tmp_path / "other")
    return tmp_path / "other"


def site(ca, name, **options):
    return Credentials(certs.issue(ca, name, **options), name)


@pytest.mark.parametrize("name", ["paris", "São Paulo", "<b>/CN=x,+\"'", "*.example.com", "../ca", "ca", "東" * 21])
def test_both_ends_learn_the_other_s_name(ca, name):
    a, b = site(ca, name), site(ca, "b")
    client, server = handshake(a.client_context, b.server_context, server_name("b"))
    assert (peer_name(client), peer_name(server)) == ("b", name)
    client, _ = handshake(b.client_context, a.server_context, server_name(name))
    assert peer_name(client) == name
    assert b.still_valid(client) and b.still_valid(server)


def test_no_connection_has_no_name(ca):
    a = site(ca, "a")
    unfinished = a.server_context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_side=True)
    for connection in (None, unfinished):
        assert peer_name(connection) is None
        assert not a.still_valid(connection)


def test_a_member_cannot_pose_as_another(ca):
    a, b = site(ca, "a"), site(ca, "paris")
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        handshake(a.client_context, b.server_context, server_name("Paris"))


@pytest.mark.parametrize("hostname", [None, "seed.example"])
def test_a_seed_may_have_any_name_but_must_be_a_member(ca, other_ca, hostname):
    a = site(ca, "a")
    client, _ = handshake(a.seed_context, site(ca, "b").server_context, hostname)
    assert peer_name(client) == "b"
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(a.seed_context, site(other_ca, "b").server_context, hostname)


def test_a_listener_refuses_outsiders(ca, other_ca):
    server = site(ca, "b").server_context
    handshake(unchecked_client(certs.issue(ca, "a")), server)
    for files in (None, certs.issue(other_ca, "a"), certs.issue(ca, "old", days=-1)):
        with pytest.raises(ssl.SSLError, match=r"DID_NOT_RETURN_A_CERTIFICATE|CERTIFICATE_VERIFY_FAILED"):
            handshake(unchecked_client(files), server)


def test_a_renewal_reaches_the_same_listener_context(ca):
    a, b = site(ca, "a"), site(ca, "b", days=1)
    listener, before = b.server_context, b.expires_at
    old = handshake(a.seed_context, listener)[0].getpeercert(True)
    assert not b.refresh()
    certs.issue(ca, "b", new_key=True)
    assert b.refresh()
    assert b.expires_at == pytest.approx(before + 364 * 86_400, abs=600)
    assert handshake(a.seed_context, listener)[0].getpeercert(True) != old


def test_a_retired_ca_opens_nothing_not_even_by_resumption(ca):
    a, b = site(ca, "a"), site(ca, "b")
    listener = b.server_context
    certs.rotate_ca(ca)
    certs.issue(ca, "b")
    assert a.refresh() and b.refresh()
    client, server = handshake(a.seed_context, listener)
    assert b.still_valid(server)
    assert certs.retire_old_cas(ca) == 1
    assert b.refresh()
    assert not b.still_valid(server)
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(a.seed_context, listener, session=client.session)


def test_a_connection_does_not_outlive_its_certificate(ca, monkeypatch):
    a, b = site(ca, "a", days=1), site(ca, "b")
    _, server = handshake(a.seed_context, b.server_context)
    assert b.still_valid(server)
    monkeypatch.setattr(time, "time", lambda: a.expires_at + 1)
    assert not b.still_valid(server)


def cut(path, keep):
    path.write_bytes(path.read_bytes()[:keep])


def lock(path):
    key = serialization.load_pem_private_key(path.read_bytes(), None)
    locked = serialization.BestAvailableEncryption(b"secret")
    path.write_bytes(key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked))


FAULTS = {
    "cannot read it": lambda files, ca, other: files.key.unlink(),
    "not a PEM certificate": lambda files, ca, other: cut(files.cert, 200),
    "not a PEM private key": lambda files, ca, other: cut(files.key, 0),
    "cut short": lambda files, ca, other: (certs.rotate_ca(ca), cut(files.ca, -100)),
    "passphrase": lambda files, ca, other: lock(files.key),
    "not the key of": lambda files, ca, other: shutil.copy(certs.issue(ca, "c").key, files.key),
    "expired on": lambda files, ca, other: certs.issue(ca, "b", days=-1),
    "not signed by a CA in": lambda files, ca, other: shutil.copy(other / "ca.pem", files.ca),
    "certificate of 'c'": lambda files, ca, other: (
        shutil.copy(certs.issue(ca, "c").key, files.key),
        shutil.copy(ca / "c.pem", files.cert),
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_files_stop_a_start_but_not_a_running_site(ca, other_ca, message):
    files = certs.issue(ca, "b")
    a, b = site(ca, "a"), Credentials(files, "b")
    FAULTS[message](files, ca, other_ca)
    for attempt in (lambda: Credentials(files, "b"), b.refresh, b.refresh):
        with pytest.raises(UserError, match=message):
            attempt()
    handshake(a.client_context, b.server_context, server_name("b"))
