"""`nearload certs`: making a CA, issuing and signing certificates, and rotating the CA."""

import shutil
import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from nearload import certs
from nearload.cli.certs import command
from node.errors import UserError
from node.tls.certificates import dns_names, read_certificates
from node.tls.credentials import Credentials, server_name


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        result = CliRunner().invoke(command, words, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    run("ca")
    return run


def request_for(name, key, *extensions):
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name.from_rfc4514_string(f"CN={name}"))
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)


def test_keys_are_private_and_never_replaced_by_accident(run, tmp_path):
    run("issue", "a", "ca")
    keys = {path: path.read_bytes() for path in (tmp_path / "certs").glob("*.key")}
    assert [path.stat().st_mode & 0o777 for path in keys] == [0o600] * 3
    with pytest.raises(UserError, match="exists already"):
        run("ca")
    run("issue", "a", "ca")
    run("request", "a")
    assert {path: path.read_bytes() for path in keys} == keys
    run("issue", "a", "--new-key")
    assert [path.name for path in keys if path.read_bytes() != keys[path]] == ["a.key"]


def test_a_site_s_folder_gets_no_ca_key_and_another_ca_is_not_overwritten(run, tmp_path):
    run("issue", "a", "--out=site")
    assert sorted(path.name for path in (tmp_path / "site").iterdir()) == ["a.key", "a.pem", "ca.pem"]
    run("ca", "--dir=other")
    with pytest.raises(UserError, match="another CA"):
        run("issue", "a", "--out=other")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_request_is_signed_without_its_key_also_after_a_trip_by_mail(run, tmp_path, encoding):
    run("request", "a", "--dir=site")
    mail = "Here it is:\n\n" + (tmp_path / "site/a.csr").read_text()
    (tmp_path / "mailed.csr").write_text(mail, encoding=encoding, newline="\r\n")
    run("sign", "a", "mailed.csr")
    assert not (tmp_path / "certs/a.key").exists()
    for name in ("a.pem", "ca.pem"):
        (tmp_path / "site" / name).write_text((tmp_path / "certs" / name).read_text(), newline="\r\n")
    assert Credentials(certs.site_files(tmp_path / "site", "a"), "a").expires_at > 0


def test_a_request_gets_only_the_name_granted(run, tmp_path):
    wishes = (
        x509.BasicConstraints(ca=True, path_length=None),
        x509.SubjectAlternativeName([x509.DNSName(server_name("b"))]),
    )
    (tmp_path / "a.csr").write_bytes(request_for("a", ec.generate_private_key(ec.SECP384R1()), *wishes))
    with pytest.raises(UserError, match="asks for the name 'a', not 'b'"):
        run("sign", "b", "a.csr")
    run("sign", "a", "a.csr")
    (certificate,) = read_certificates(tmp_path / "certs/a.pem")
    assert dns_names(certificate) == [server_name("a")]
    assert not certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca


def test_bad_requests_are_refused(run, tmp_path):
    good = x509.load_pem_x509_csr(request_for("a", ec.generate_private_key(ec.SECP256R1()))).public_bytes(Encoding.DER)
    for message, content in {
        "not a PEM": (tmp_path / "certs/ca.pem").read_bytes(),
        "2048 bits": request_for("a", rsa.generate_private_key(65537, 1024)),
        "signature is wrong": x509.load_der_x509_csr(good[:-1] + bytes([good[-1] ^ 1])).public_bytes(Encoding.PEM),
    }.items():
        (tmp_path / "a.csr").write_bytes(content)
        with pytest.raises(UserError, match=message):
            run("sign", "a", "a.csr")
    assert not (tmp_path / "certs/a.pem").exists()


def test_the_old_ca_is_retired_only_after_every_renewal(run, tmp_path):
    run("issue", "a", "b")
    old_key = (tmp_path / "certs/ca.key").read_bytes()
    run("rotate-ca")
    assert [path.read_bytes() for path in (tmp_path / "certs").glob("ca.*.key")] == [old_key]
    run("issue", "a")
    assert run("list").count("ca.pem:") == 2
    with pytest.raises(UserError, match=r"former CA: b\.pem;"):
        run("retire-ca")
    run("retire-ca", "--force")
    listing = run("list", status=1)
    assert "a.pem: a, until" in listing and "b.pem was not signed" in listing


def test_an_accent_typed_as_two_characters_names_the_same_site(run, tmp_path):
    run("request", "Sa\u0303o")
    run("sign", "Sa\u0303o", str(next(tmp_path.glob("certs/*.csr"))))
    assert Credentials(certs.site_files(tmp_path / "certs", "S\u00e3o"), "S\u00e3o").expires_at > 0


def test_a_certificate_ends_with_its_ca(tmp_path):
    (authority,) = read_certificates(certs.make_ca(tmp_path, days=10))
    (certificate,) = read_certificates(certs.issue(tmp_path, "a").cert)
    assert certificate.not_valid_after_utc == authority.not_valid_after_utc


@pytest.mark.parametrize("name", ["", " a", "a\nb", "x" * 65])
def test_a_bad_name_writes_nothing(run, tmp_path, name):
    for action in ("issue", "request"):
        with pytest.raises(UserError, match="a name is"):
            run(action, name)
    assert sorted(path.name for path in (tmp_path / "certs").iterdir()) == ["ca.key", "ca.pem"]


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
@pytest.mark.parametrize("purpose", ["sslserver", "sslclient"])
def test_openssl_accepts_a_certificate_strictly(run, purpose):
    run("issue", "a")
    verify = ["openssl", "verify", "-x509_strict", "-purpose", purpose, "-CAfile", "certs/ca.pem", "certs/a.pem"]
    assert subprocess.run(verify, capture_output=True, text=True).stdout == "certs/a.pem: OK\n"


@given(st.lists(st.text("aAc./-é", min_size=1, max_size=3), unique=True, min_size=20))
def test_no_two_sites_share_a_file_or_a_dns_name(names):
    stems = {certs.file_stem(name).lower() for name in names}
    assert len(stems) == len({server_name(name) for name in names}) == len(names)
    assert not any("/" in stem or stem.startswith((".", "-")) or stem == "ca" for stem in stems)
