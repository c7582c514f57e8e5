"""`nearload deploy`: checks the options, runs a rollout from `nearload.deploy`, and prints each site's outcome."""

import importlib.util
from pathlib import Path
from typing import Annotated

import typer

from nearload.certs import site_name
from nearload.deploy.inventory import load_inventory
from nearload.deploy.release import load_release
from node.errors import UserError


def command(
    path: Annotated[Path, typer.Argument(metavar="INVENTORY", help="The TOML file of sites and their hosts.")],
    only: Annotated[list[str] | None, typer.Option(metavar="SITE", help="Just this site. Repeat it.")] = None,
    show: Annotated[bool, typer.Option("--print", help="Print the sites' configs, and connect to nothing.")] = False,
    new_certificates: Annotated[
        bool, typer.Option("--new-certificates", help="Replace the certificates now, whoever signed them.")
    ] = False,
    uninstall: Annotated[bool, typer.Option("--uninstall", help="Drain the sites, and remove nearload.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before uninstalling.")] = False,
) -> None:
    """Install or upgrade sites on SSH hosts. Exits with 1 unless every site ends up as the inventory says."""
    inventory = load_inventory(path)
    chosen = set(map(site_name, only or ()))
    if unknown := sorted(chosen - inventory.sites.keys()):
        raise UserError(f"--only: {path} has no site {unknown[0]!r}")
    if show + new_certificates + uninstall > 1:
        raise UserError("give only one of --print, --new-certificates and --uninstall")
    names = [name for name in inventory.sites if not chosen or name in chosen]
    if show:
        print("\n".join(inventory.config_text(name, "made at the first deployment") for name in names), end="")
        return
    release = None if uninstall else load_release(inventory)
    if uninstall and not yes:
        typer.confirm(f"Remove nearload, with its config and key, from {', '.join(names)}?", abort=True)
    _prepare_pyinfra()
    # These import pyinfra, which is optional and must load after gevent's patching.
    from nearload.deploy.remote import remotes
    from nearload.deploy.rollout import Rollout

    with remotes(inventory, names) as hosts:
        rollout = Rollout(inventory, hosts, _report)
        if release:
            rollout.deploy(release, new_certificates)
        else:
            rollout.uninstall()
    _report("")
    for name, outcome in rollout.outcomes.items():
        _report(f"{name}: {outcome}")
    raise typer.Exit(int(bool(rollout.unsuccessful)))


def _prepare_pyinfra() -> None:
    if importlib.util.find_spec("pyinfra") is None:
        raise UserError("deploy needs pyinfra: install nearload with its extra, as in pip install '.[deploy]'")
    from gevent import monkey

    # pyinfra needs cooperative sockets for its timeouts and to work on hosts in parallel. SSH does not use `ssl`.
    monkey.patch_all(ssl=False)


def _report(text: str) -> None:
    """Prints text that may quote a host's output.

    Control characters become spaces, so that they cannot drive the terminal. Further lines are indented, so that none
    can pass for another site's outcome.
    """
    lines = ("".join(letter if letter.isprintable() else " " for letter in line) for line in text.split("\n"))
    print("\n    ".join(lines), flush=True)
