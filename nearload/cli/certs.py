"""`nearload certs`: a small certificate authority for the mutual TLS between sites. The work is in `nearload/certs.py`.

A site gets its certificate from `issue`, or from `request` and `sign` if its key must never leave its machine.
`rotate-ca` and `retire-ca` replace the CA in two stages, between which both CAs are trusted.
"""

from pathlib import Path
from typing import Annotated

import typer

from nearload import certs
from nearload.safe_write import PUBLIC, write_atomically
from node.errors import UserError
from node.tls.certificates import check_issued, common_name, read_certificates, read_pem

MAX_DAYS = 36_500  # a century

command = typer.Typer(no_args_is_help=True, help="Make a cluster's CA and its sites' certificates.")

Folder = Annotated[Path, typer.Option("--dir", metavar="FOLDER", help="The folder of the CA.")]
Days = Annotated[int, typer.Option(min=1, max=MAX_DAYS, help="For how long it is valid.")]
DEFAULT_FOLDER = Path("certs")


@command.command()
def ca(folder: Folder = DEFAULT_FOLDER, days: Days = certs.CA_DAYS) -> None:
    """Make a new cluster's CA."""
    bundle = certs.make_ca(folder, days)
    print(f"wrote {bundle}, which every site needs, and {folder / 'ca.key'}, which none needs: keep it secret")


@command.command()
def issue(
    names: Annotated[list[str], typer.Argument(metavar="SITE...", help="The sites' names, as in their configs.")],
    folder: Folder = DEFAULT_FOLDER,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write here, with a copy of ca.pem, not beside the CA.")
    ] = None,
    days: Days = certs.SITE_DAYS,
    new_key: Annotated[bool, typer.Option("--new-key", help="Replace the key that a site has.")] = False,
) -> None:
    """Make a site's key and certificate, or renew the certificate."""
    for name in names:
        files = certs.issue(folder, name, days, out=out, new_key=new_key)
        print(f"{name}: certificate {files.cert}, key {files.key}")


@command.command()
def request(
    name: Annotated[str, typer.Argument(metavar="SITE", help="This site's name.")],
    folder: Annotated[Path, typer.Option("--dir", metavar="FOLDER", help="Where the key stays.")] = DEFAULT_FOLDER,
) -> None:
    """At a site: make a signing request, and a key if there is none."""
    path = certs.make_request(folder, name)
    print(f"wrote {path}: send it to whoever holds the CA. The key {path.with_suffix('.key')} stays here.")


@command.command()
def sign(
    name: Annotated[str, typer.Argument(metavar="SITE", help="The name that you grant. It must be the one asked for.")],
    request: Annotated[Path, typer.Argument(metavar="REQUEST", help="The site's .csr file.")],
    folder: Folder = DEFAULT_FOLDER,
    days: Days = certs.SITE_DAYS,
) -> None:
    """Sign a site's request."""
    certificate = certs.Authority(folder).sign_request(name, read_pem(request), str(request), days)
    files = certs.site_files(folder, name)
    write_atomically(files.cert, certificate, PUBLIC, replace=True)
    print(f"wrote {files.cert}: send it to the site, with {files.ca}")


@command.command("list")
def list_(folder: Folder = DEFAULT_FOLDER) -> None:
    """Show the CAs and certificates in a folder. Exits with 1 if a certificate is not valid."""
    bundle = folder / "ca.pem"
    authorities = read_certificates(bundle)
    for authority in authorities:
        name, end = common_name(authority.subject) or "a CA", authority.not_valid_after_utc
        print(f"ca.pem: {name}, until {end:%Y-%m-%d}, SHA-256 {certs.fingerprint(authority)}")
    all_valid = True
    for path in sorted(set(folder.glob("*.pem")) - {bundle}):
        try:
            certificate = read_certificates(path)[0]
            check_issued(certificate, path, authorities, bundle)
        except UserError as error:
            print(error)
            all_valid = False
        else:
            site, end = common_name(certificate.subject), certificate.not_valid_after_utc
            print(f"{path.name}: {site}, until {end:%Y-%m-%d}, by {common_name(certificate.issuer) or 'a CA'}")
    raise typer.Exit(int(not all_valid))


@command.command("rotate-ca")
def rotate_ca(folder: Folder = DEFAULT_FOLDER, days: Days = certs.CA_DAYS) -> None:
    """Start to replace the CA: add a new one, which signs from now on."""
    kept = certs.rotate_ca(folder, days)
    print(f"added a CA to {folder / 'ca.pem'}; the former key is now {kept}")
    print("Give every site the new ca.pem, then renew every certificate, then run `nearload certs retire-ca`.")


@command.command("retire-ca")
def retire_ca(
    folder: Folder = DEFAULT_FOLDER,
    force: Annotated[bool, typer.Option("--force", help="Shut out the sites that were not renewed.")] = False,
) -> None:
    """Finish replacing the CA: stop trusting the former ones."""
    if not force and (left := certs.not_yet_renewed(folder)):
        raise UserError(
            f"still signed by a former CA: {', '.join(path.name for path in left)}; "
            "renew them, or shut them out with --force"
        )
    dropped = certs.retire_old_cas(folder)
    print(f"dropped {dropped} from {folder / 'ca.pem'}: give it to every site" if dropped else "there is no former CA")
