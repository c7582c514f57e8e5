"""Certificates as other issuers make them: intermediates, short lives, and extensions left out."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from nearload import certs
from node.tls.credentials import server_name

SERVER, CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH


def usage(*allowed):
    names = "digital_signature content_commitment key_encipherment data_encipherment key_agreement key_cert_sign"
    return x509.KeyUsage(*(name in allowed for name in names.split()), False, False, False)


class Holder:
    """A key and its certificate. An extra keyword replaces the extension of that name, and None leaves it out."""

    def __init__(self, name, issuer=None, *, ca=True, key=None, hours=(-1, 24 * 365), **changes):
        self.name, self.issuer = name, issuer
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
        self.identifier = changes.get("identifier") or x509.SubjectKeyIdentifier.from_public_key(self.key.public_key())
        signer = issuer or self
        extensions = {
            "constraints": x509.BasicConstraints(ca, None),
            "usage": usage("key_cert_sign" if ca else "digital_signature"),
            "identifier": self.identifier,
            "authority": x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(signer.identifier),
            "purposes": None if ca else x509.ExtendedKeyUsage([SERVER, CLIENT]),
            "names": None if ca else x509.SubjectAlternativeName([x509.DNSName(server_name(name))]),
        } | changes
        start, end = (datetime.now(UTC) + timedelta(hours=offset) for offset in hours)
        draft = x509.CertificateBuilder(
            signer.subject, self.subject, self.key.public_key(), x509.random_serial_number(), start, end
        )
        for label, extension in extensions.items():
            if extension is not None:
                draft = draft.add_extension(extension, critical=label in ("constraints", "usage"))
        edwards = isinstance(signer.key, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
        self.certificate = draft.sign(signer.key, None if edwards else hashes.SHA256())
        self.pem = self.certificate.public_bytes(Encoding.PEM)
        self.key_pem = self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())

    @property
    def chain(self):
        """The PEM chain from this certificate up to, but not including, the root."""
        return self.pem + self.issuer.chain if self.issuer else b""

    def site(self, name, folder, trusted, **options):
        """Writes the three files of a site that this CA certifies, with `trusted` in its `ca`."""
        site, files = Holder(name, self, ca=False, **options), certs.site_files(folder, name)
        folder.mkdir(parents=True, exist_ok=True)
        files.ca.write_bytes(b"".join(authority.pem for authority in trusted))
        files.key.write_bytes(site.key_pem)
        files.cert.write_bytes(site.chain)
        return files


class Company:
    """A company's CAs: a root, the cluster's intermediate, and a sibling intermediate for something else."""

    def __init__(self):
        self.root = Holder("root")
        self.ours, self.sibling = Holder("ours", self.root), Holder("sibling", self.root)
