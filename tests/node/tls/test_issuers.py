"""Certificates from other issuers: who is a member, and that whatever is accepted works."""

import shutil
import ssl
import subprocess
import threading
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from nearload import certs
from nearload.cli import check
from nearload.lab.rig.toml_text import to_toml
from node.errors import UserError
from node.tls import credentials as credentials_module
from node.tls.credentials import Credentials, PemTexts, peer_name, server_name
from node.tls.handshake import handshake_in_memory
from tests.node.tls.issuers import CLIENT, SERVER, Company, Holder, usage

COMPANY = Company()
ROOT, OURS, SIBLING = COMPANY.root, COMPANY.ours, COMPANY.sibling
BUNDLES = {"intermediate": [OURS], "chain": [OURS, ROOT], "root first": [ROOT, OURS]}
OUTSIDERS = {
    "sibling": SIBLING,
    "sibling with our name": Holder("ours", ROOT),
    "our name below the sibling": Holder("ours", SIBLING, identifier=OURS.identifier),
    "below ours": Holder("below", OURS),
}


@pytest.fixture
def site(tmp_path):
    return lambda name, issuer, trusted, **more: Credentials(issuer.site(name, tmp_path / name, trusted, **more), name)


def both_ways(a, b):
    for (one, first), (other, second) in (((a, "a"), (b, "b")), ((b, "b"), (a, "a"))):
        client, server = handshake_in_memory(one.client_context, other.server_context, server_name(second))
        assert (peer_name(server), peer_name(client)) == (first, second)


@pytest.mark.parametrize("bundle", BUNDLES)
@pytest.mark.parametrize("outsider", OUTSIDERS)
def test_only_a_ca_in_the_file_makes_members(site, bundle, outsider):
    a = site("a", OURS, BUNDLES[bundle])
    both_ways(a, site("b", OURS, BUNDLES[bundle]))
    assert a.warnings() == []
    b = site("b", OUTSIDERS[outsider], [OUTSIDERS[outsider]])
    b.seed_context.check_hostname, b.seed_context.verify_mode = False, ssl.CERT_NONE
    b.current.issuers.trusted_until = lambda der: time.time() + 60
    for client, server, name in (
        (a.client_context, b.server_context, server_name("b")),
        (a.seed_context, b.server_context, None),
        (b.seed_context, a.server_context, None),
    ):
        with pytest.raises(ssl.SSLError):
            handshake_in_memory(client, server, name)
    (warning,) = a.warnings()
    assert warning.startswith("refused the certificate of a caller")


def test_sites_can_move_from_a_root_to_its_intermediate(site):
    both_ways(site("a", ROOT, [ROOT, OURS]), site("b", OURS, [ROOT, OURS]))


def test_a_root_alone_is_refused_with_what_to_add(site):
    with pytest.raises(UserError, match="must hold its issuer 'CN=ours'"):
        site("a", OURS, [ROOT])


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
@pytest.mark.parametrize("bundle", BUNDLES)
@pytest.mark.parametrize("purpose", ["sslserver", "sslclient"])
def test_plain_openssl_tells_the_sibling_apart_by_the_anchors(site, tmp_path, bundle, purpose):
    (tmp_path / "anchors.pem").write_text(site("a", OURS, BUNDLES[bundle]).current.anchors_pem)
    for issuer in (OURS, SIBLING):
        cert = issuer.site("b", tmp_path, [issuer]).cert
        verify = ["openssl", "verify", "-purpose", purpose, "-CAfile", "anchors.pem", "-untrusted", cert, cert]
        assert (subprocess.run(verify, cwd=tmp_path, capture_output=True).returncode == 0) == (issuer is OURS)


def test_a_root_stays_an_anchor_if_it_signs_sites(site):
    renewed, other = Holder("root", key=ROOT.key), Holder("other")
    assert len(site("a", ROOT, [ROOT, OURS]).current.anchors) == 2
    assert len(site("a", other, [ROOT, renewed, other]).current.anchors) == 3


KEYS = {
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
}


@pytest.mark.parametrize("kind", KEYS)
def test_any_usual_key_works_without_the_optional_extensions(site, kind):
    ca = Holder("ca", key=KEYS[kind]())
    both_ways(site("a", ca, [ca], key=KEYS[kind]()), site("b", ca, [ca], purposes=None, usage=None, constraints=None))


ONLY_SERVER, ONLY_CLIENT = x509.ExtendedKeyUsage([SERVER]), x509.ExtendedKeyUsage([CLIENT])
UNUSABLE = {
    "no client authentication": ({}, {"purposes": ONLY_SERVER}, "server and client authentication"),
    "no server authentication": ({}, {"purposes": ONLY_CLIENT}, "server and client authentication"),
    "a CA for servers only": ({"purposes": ONLY_SERVER}, {}, "it and its CA must allow"),
    "no signatures": ({}, {"usage": usage("content_commitment")}, "test handshake"),
    "a CA without key usage": ({"usage": None}, {}, "keyUsage = critical, keyCertSign"),
    "a CA that is none": ({"constraints": x509.BasicConstraints(False, None)}, {}, "invalid CA certificate"),
    "no authority key identifier": ({}, {"authority": None}, "Missing Authority Key Identifier"),
    "a CA for other names": (
        {"limits": x509.NameConstraints([x509.DNSName("example.com")], None)},
        {},
        "permitted subtree violation",
    ),
    "a curve that TLS 1.3 lacks": ({}, {"key": ec.generate_private_key(ec.SECP256K1())}, "test handshake"),
    "a short key": ({}, {"key": rsa.generate_private_key(65537, 1024)}, "key too small"),
}


@pytest.mark.parametrize("case", UNUSABLE)
def test_what_peers_would_refuse_is_not_adopted(site, tmp_path, case):
    of_ca, of_site, cause = UNUSABLE[case]
    a, b = site("a", OURS, [OURS]), site("b", OURS, [OURS])
    ca = Holder("next", ROOT, **of_ca)
    files = ca.site("b", tmp_path / "b", [OURS, ca], **of_site)
    for attempt in (lambda: Credentials(files, "b"), b.refresh):
        with pytest.raises(UserError, match=cause):
            attempt()
    both_ways(a, b)
    assert b.warnings() == []


@pytest.mark.parametrize(
    ("site_hours", "ca_hours", "expected"),
    [
        ((0, 24), (-1, 9000), None),
        ((-16, 8), (-1, 9000), None),
        ((-21, 3), (-1, 9000), "expires in 3.0 hours"),
        ((-0.9, 0.1), (-1, 9000), "expires in 6.0 minutes"),
        ((-8400, 360), (-8400, 9000), None),
        ((-8448, 312), (-8448, 9000), "expires in 13.0 days"),
        ((0, 24), (-8448, 312), "expires in 24.0 hours"),
    ],
)
def test_the_warning_goes_by_the_share_of_life_that_is_left(site, monkeypatch, site_hours, ca_hours, expected):
    now, ca = time.time(), Holder("ca", hours=ca_hours)
    a = site("a", ca, [ca], hours=site_hours)
    monkeypatch.setattr(time, "time", lambda: a.expires_at - site_hours[1] * 3600 + 1)
    assert a.expires_at == pytest.approx(now + site_hours[1] * 3600, abs=60)
    assert a.warnings() == ([f"the certificate of this site, or of its CA, {expected}"] if expected else [])


def test_check_makes_a_test_handshake_and_gives_the_warning(tmp_path, capsys):
    def run(**options):
        files, path = OURS.site("a", tmp_path, [OURS], **options), tmp_path / "nearload.toml"
        path.write_text(to_toml({"name": "a", "tls": files.model_dump(), "backend": {"urls": ["http://127.0.0.1:1"]}}))
        check.command(path)
        return capsys.readouterr().err

    assert run(hours=(0, 24)) == ""
    assert "expires in" in run(hours=(-22, 2))
    with pytest.raises(UserError, match="client authentication"):
        run(purposes=ONLY_SERVER)


@pytest.mark.parametrize("identifier", [b"\x42" * 32, b"short"])
@pytest.mark.parametrize("parent", [None, ROOT])
def test_issue_works_under_a_ca_with_any_key_identifier(tmp_path, identifier, parent):
    ca = Holder("ca", parent, identifier=x509.SubjectKeyIdentifier(identifier))
    (tmp_path / "ca.pem").write_bytes(ca.pem)
    (tmp_path / "ca.key").write_bytes(ca.key_pem)
    both_ways(*(Credentials(certs.issue(tmp_path, name), name) for name in "ab"))


def test_a_disk_that_hangs_holds_up_nobody(site, monkeypatch):
    a, b = site("a", OURS, [OURS]), site("b", OURS, [OURS])
    reading, release = threading.Event(), threading.Event()

    def hang(tls):
        reading.set()
        release.wait()
        return a.current.files

    monkeypatch.setattr(credentials_module, "WATCH_INTERVAL_S", 0.001)
    monkeypatch.setattr(PemTexts, "read", hang)
    with a.watching():
        assert reading.wait(30)
        both_ways(a, b)
        assert a.warnings() == []
    release.set()
