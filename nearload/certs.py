"""A cluster's certificate authority (CA), which issues the certificates for mutual TLS between sites.

`nearload certs` and `nearload deploy` use it. The daemon only reads the resulting files. A CA is a folder:

    ca.pem              the bundle of trusted CA certificates, which holds several while a CA is being replaced
    ca.key              the key of the one that signs
    SITE.pem, SITE.key  a site's certificate and key, where SITE is `file_stem` of its name
"""

import hashlib
import re
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gossip.names import check_name
from nearload.safe_write import PRIVATE, PUBLIC, write_atomically
from node.config.site import Tls
from node.errors import UserError
from node.tls.certificates import check_dates, common_name, issuer_among, parse_key, read_certificates, read_pem
from node.tls.credentials import server_name

CA_DAYS = 3650
SITE_DAYS = 365
CLOCK_SKEW = timedelta(days=1)  # certificates are backdated by this, for hosts whose clocks are behind
MIN_RSA_BITS = 2048
_CURVES = (ec.SECP256R1, ec.SECP384R1, ec.SECP521R1)

SigningKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
SiteKey = ec.EllipticCurvePublicKey | rsa.RSAPublicKey | ed25519.Ed25519PublicKey


def site_name(text: str) -> str:
    """Validates a site's name, and returns it in the normalised form that the daemon uses."""
    try:
        return check_name(text)
    except ValueError as error:
        raise UserError(f"{text!r}: {error}") from None


def file_stem(name: str) -> str:
    """Returns a file name, without a suffix, that no other site or the CA has, even where file names ignore case.

    A simple name is used as it is. Any other is reduced to ASCII, and gets a hash of the whole name.
    """
    name = site_name(name)
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", name) and name != "ca":
        return name
    letters = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-") or "site"
    return f"{letters}.{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def site_files(folder: Path, name: str) -> Tls:
    """Returns the absolute paths of the CA bundle and of a site's certificate and key in a folder."""
    folder = folder.absolute()
    stem = file_stem(name)
    return Tls(ca=folder / "ca.pem", cert=folder / f"{stem}.pem", key=folder / f"{stem}.key")


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


class Authority:
    """The CA in a folder. `trusted` is all of `ca.pem`, and `certificate` is the one among them that signs."""

    def __init__(self, folder: Path) -> None:
        self.bundle_path = folder / "ca.pem"
        self.key_path = folder / "ca.key"
        if not self.key_path.exists():
            raise UserError(f"{folder} has no ca.key: name the folder of the CA, or make one with `nearload certs ca`")
        self._key = _read_key(self.key_path)
        self.trusted = read_certificates(self.bundle_path)
        own = [certificate for certificate in self.trusted if certificate.public_key() == self._key.public_key()]
        if not own:
            raise UserError(f"{self.key_path} is not the key of a CA in {self.bundle_path}")
        self.certificate = own[0]

    def sign(self, name: str, key: SiteKey, days: float = SITE_DAYS) -> bytes:
        """Returns a site's certificate as PEM, for both ends of a connection. It expires no later than the CA."""
        check_dates(self.certificate, f"the CA in {self.bundle_path}")
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        end = min(datetime.now(UTC) + timedelta(days=days), self.certificate.not_valid_after_utc)
        return (
            _certificate_builder(_subject(name), key, end, is_ca=False)
            .issuer_name(self.certificate.subject)
            .add_extension(self._key_identifier(), critical=False)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(server_name(site_name(name)))]), critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(Encoding.PEM)
        )

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        """Copies the CA's own key identifier if it has one, since OpenSSL finds the issuer by comparing the two."""
        try:
            own = self.certificate.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value
        except x509.ExtensionNotFound:
            return x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(own)

    def sign_request(self, name: str, request: str, source: str, days: float = SITE_DAYS) -> bytes:
        """Signs a site's certificate signing request (CSR). `source` names the request in errors.

        Only the public key is taken from the request, so that nobody can ask for another name or for a CA's powers.
        """
        try:
            parsed = x509.load_pem_x509_csr(request.encode())
            key = parsed.public_key()
            intact = parsed.is_signature_valid
            asked = common_name(parsed.subject)
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise UserError(f"{source}: not a PEM certificate signing request") from None
        if not intact:
            raise UserError(f"{source}: the request's signature is wrong")
        if asked != site_name(name):
            raise UserError(f"{source} asks for the name {asked!r}, not {name!r}")
        if (
            isinstance(key, ed25519.Ed25519PublicKey)
            or (isinstance(key, rsa.RSAPublicKey) and key.key_size >= MIN_RSA_BITS)
            or (isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, _CURVES))
        ):
            return self.sign(name, key, days)
        allowed = f"P-256, P-384, P-521, Ed25519, or RSA of {MIN_RSA_BITS} bits or more"
        raise UserError(f"{source}: the key must be {allowed}")


def make_ca(folder: Path, days: float = CA_DAYS) -> Path:
    """Makes a cluster's first CA, and returns the path of `ca.pem`."""
    for path in (folder / "ca.key", folder / "ca.pem"):
        if path.exists():
            raise UserError(f"{path} exists already; `nearload certs rotate-ca` replaces a CA")
    key = _new_key()
    certificate = _self_signed(key, days)
    _write_key(folder / "ca.key", key, replace=False)
    write_atomically(folder / "ca.pem", certificate, PUBLIC, replace=False)
    return folder / "ca.pem"


def rotate_ca(folder: Path, days: float = CA_DAYS) -> Path:
    """Adds a new CA to the bundle and makes it the signer. Returns the path at which the former key is kept."""
    old = Authority(folder)
    kept = folder / f"ca.{fingerprint(old.certificate)[:16]}.key"
    key = _new_key()
    bundle = b"".join(certificate.public_bytes(Encoding.PEM) for certificate in old.trusted) + _self_signed(key, days)
    # In this order the folder holds a working CA after a crash at any point.
    write_atomically(kept, read_pem(old.key_path).encode(), PRIVATE, replace=True)
    write_atomically(old.bundle_path, bundle, PUBLIC, replace=True)
    _write_key(old.key_path, key, replace=True)
    return kept


def not_yet_renewed(folder: Path) -> list[Path]:
    """Returns the site certificates in the folder that a former CA signed, and that retiring it would invalidate."""
    authority = Authority(folder)
    return [
        path
        for path in sorted(set(folder.glob("*.pem")) - {authority.bundle_path})
        if issuer_among(read_certificates(path)[0], authority.trusted) not in (None, authority.certificate)
    ]


def retire_old_cas(folder: Path) -> int:
    """Leaves only the signing CA in `ca.pem`, and returns how many were dropped."""
    authority = Authority(folder)
    write_atomically(authority.bundle_path, authority.certificate.public_bytes(Encoding.PEM), PUBLIC, replace=True)
    return len(authority.trusted) - 1


def issue(folder: Path, name: str, days: float = SITE_DAYS, *, out: Path | None = None, new_key: bool = False) -> Tls:
    """Issues or renews a site's certificate, in `out` or beside the CA. An existing key is kept, unless `new_key`."""
    authority = Authority(folder)
    files = site_files(out or folder, name)
    fresh = new_key or not files.key.exists()
    key = _new_key() if fresh else _read_key(files.key)
    certificate = authority.sign(name, key.public_key(), days)
    if files.ca.resolve() != authority.bundle_path.resolve():
        if files.ca.with_suffix(".key").exists():
            raise UserError(f"{out} holds another CA, whose ca.pem would be lost: choose another folder")
        write_atomically(files.ca, read_pem(authority.bundle_path).encode(), PUBLIC, replace=True)
    if fresh:
        _write_key(files.key, key, replace=new_key)
    write_atomically(files.cert, certificate, PUBLIC, replace=True)
    return files


def make_request(folder: Path, name: str) -> Path:
    """Writes a signing request for the site's key, which is made if there is none, and returns the request's path."""
    subject = _subject(name)
    files = site_files(folder, name)
    if not files.key.exists():
        _write_key(files.key, _new_key(), replace=False)
    request = x509.CertificateSigningRequestBuilder().subject_name(subject).sign(_read_key(files.key), hashes.SHA256())
    path = files.key.with_suffix(".csr")
    write_atomically(path, request.public_bytes(Encoding.PEM), PUBLIC, replace=True)
    return path


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, site_name(name))])


def _self_signed(key: SigningKey, days: float) -> bytes:
    # Distinct subjects tell the CAs apart while one replaces another.
    subject = _subject(f"nearload CA {secrets.token_hex(4)}")
    builder = _certificate_builder(subject, key.public_key(), datetime.now(UTC) + timedelta(days=days), is_ca=True)
    return builder.issuer_name(subject).sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)


def _certificate_builder(subject: x509.Name, key: SiteKey, end: datetime, *, is_ca: bool) -> x509.CertificateBuilder:
    """Starts a certificate with all that a CA's and a site's have in common. The caller adds the issuer and signs."""
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(datetime.now(UTC), end) - CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(ca=is_ca, path_length=0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _new_key() -> SigningKey:
    return ec.generate_private_key(ec.SECP256R1())


def _read_key(path: Path) -> SigningKey:
    key = parse_key(read_pem(path), path)
    if not isinstance(key, SigningKey):
        raise UserError(f"{path}: not an elliptic-curve (ECDSA) or RSA key")
    return key


def _write_key(path: Path, key: SigningKey, *, replace: bool) -> None:
    write_atomically(
        path, key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), PRIVATE, replace=replace
    )
