"""`nearload init`."""

import os
import secrets
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from nearload.certs import file_stem
from nearload.lab.rig.toml_text import to_toml
from nearload.safe_write import PRIVATE, write_whole
from node.config import Config
from node.config.fields import HostPort
from node.config.files import validate
from node.dataplane.haproxy import check_supported
from node.errors import UserError

TOKEN_BYTES = 24
PEER_PORT, RELAY_PORT = 7946, 7947


def command(
    name: Annotated[str, typer.Argument(metavar="SITE", help="This site's name, unique in its cluster.")],
    backend: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Your service. Repeat it.", show_default="http://127.0.0.1:3000"),
    ] = None,
    concurrency: Annotated[int | None, typer.Option(help="Requests that it works on at once.")] = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where its users connect.")] = "127.0.0.1:8080",
    advertise: Annotated[
        str | None, typer.Option(metavar="HOST", help="Where other machines reach this one. Turns TLS on.")
    ] = None,
    join: Annotated[list[str] | None, typer.Option(metavar="HOST:PORT", help="A member. Repeat it.")] = None,
    cluster: Annotated[str, typer.Option(help="The cluster's name.")] = "nearload",
    certs: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="The folder of its certificate. Turns TLS on.", show_default="certs"),
    ] = None,
    haproxy_socket: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Let HAProxy carry the traffic, with its runtime API here.")
    ] = None,
    config: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("nearload.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented config for one site."""
    texts = (name, cluster, listen, str(haproxy_socket or ""), *(backend or ()), *(join or ()))
    if not all(text.isprintable() for text in texts):
        raise UserError("names, addresses and URLs must be printable text")
    folder = certs or (Path("certs") if advertise else None)
    text = "\n".join(
        (
            _identity(name, cluster, listen),
            _peers(advertise, join or []),
            _policy(),
            _backend(backend or ["http://127.0.0.1:3000"], concurrency),
            _services(),
            _tls(name, folder, config),
            *([_haproxy(haproxy_socket)] if haproxy_socket else []),
        )
    )
    settings = validate(Config, tomllib.loads(text), config)
    if haproxy_socket:
        check_supported(settings)
    if config.exists() and not force:
        raise UserError(f"{config} exists already: choose another --config, or replace it with --force")
    write_whole(config, text.encode(), PRIVATE, replace=force)
    print(f"wrote {config}")
    if folder:
        print(f"It needs ca.pem, {file_stem(name)}.pem and {file_stem(name)}.key in {folder}: see `nearload certs`.")


def _setting(comment: str, *, active: bool = True, **values: Any) -> str:
    lines = to_toml(values).splitlines()
    return f"# {comment}\n" + "".join(f"{line}\n" if active else f"# {line}\n" for line in lines)


def _identity(name: str, cluster: str, listen: str) -> str:
    return "\n".join(
        (
            "# A nearload site. `nearload check --config FILE` checks it, and `nearload run --config FILE` runs it.\n",
            _setting("Unique in the cluster, and the name in this site's certificate.", name=name),
            _setting("The same at every site.", cluster=cluster),
            _setting("Where this site's users connect.", listen=listen),
            _setting("The status page, metrics and health checks. Keep it private.", admin_listen="127.0.0.1:9090"),
            _setting("A secret, which `nearload drain` needs.", admin_token=secrets.token_urlsafe(TOKEN_BYTES)),
        )
    )


def _peers(advertise: str | None, join: list[str]) -> str:
    host = (advertise or "this-site.example").strip("[]")
    peer, relay = str(HostPort(host, PEER_PORT)), str(HostPort(host, RELAY_PORT))
    try:
        HostPort.parse(peer)
        if host.count(":") == 1:
            raise ValueError(host)
    except ValueError:
        raise UserError(
            f"--advertise: {advertise!r} is not a host name or IP address; give it without a port"
        ) from None
    bound = "127.0.0.1" if not advertise else "::" if ":" in host else "0.0.0.0"
    return "\n".join(
        (
            _setting(
                "For other sites: gossip, and the requests that they relay here. Off loopback, these need [tls].",
                peer_listen=str(HostPort(bound, PEER_PORT)),
                relay_listen=str(HostPort(bound, RELAY_PORT)),
            ),
            _setting(
                "Where other sites reach those two ports.",
                active=bool(advertise),
                peer_advertise=peer,
                relay_advertise=relay,
            ),
            _setting("The peer addresses of any members. They may be down when this site starts.", join=join),
        )
    )


def _policy() -> str:
    return "\n".join(
        (
            _setting(
                '"adaptive" heeds the queues at each request; "fractions" follows the agreed shares.',
                routing="adaptive",
            ),
            _setting('"cooperative" lowers the latency of all users; "selfish" of its own.', strategy="cooperative"),
        )
    )


def _backend(urls: list[str], concurrency: int | None) -> str:
    return "[backend]\n" + "\n".join(
        (
            _setting("Your service at this site.", urls=urls),
            _setting(
                "The requests that it works on at once. Learnt when left out.",
                active=concurrency is not None,
                concurrency=8 if concurrency is None else concurrency,
            ),
            '# A path to check every second.\n# health.path = "/healthz"\n',
        )
    )


def _services() -> str:
    return "# [services.chat]\n" + "\n".join(
        (
            _setting("Another service: it gets the requests for these hosts.", active=False, hosts=["chat.example"]),
            '# Without a backend, this site only sends them to others.\n# backend.urls = ["http://127.0.0.1:8000"]\n',
        )
    )


def _haproxy(socket: Path) -> str:
    return "[dataplane]\n" + _setting(
        "`nearload haproxy-config` prints HAProxy's own configuration.", kind="haproxy", socket=socket.absolute()
    )


def _tls(name: str, folder: Path | None, config: Path) -> str:
    where = folder or Path("certs")
    if not where.is_absolute():
        where = Path(os.path.relpath(where.resolve(), config.absolute().parent.resolve()))
    stem = file_stem(name)
    return ("[tls]\n" if folder else "# [tls]\n") + _setting(
        "From `nearload certs`; relative to this file. Renewed files are taken up without a restart.",
        active=folder is not None,
        ca=where / "ca.pem",
        cert=where / f"{stem}.pem",
        key=where / f"{stem}.key",
    )
