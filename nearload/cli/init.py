"""`nearload init`: writes a starter config for one site, with comments, and with optional settings commented out."""

import contextlib
import os
import secrets
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from nearload.certs import file_stem
from nearload.lab.rig.toml_text import to_toml
from nearload.safe_write import PRIVATE, write_atomically
from node.config import Config
from node.config.fields import HostPort
from node.config.files import validate
from node.dataplane.haproxy import check_supported
from node.errors import UserError

TOKEN_BYTES = 24
PEER_PORT = 7946
RELAY_PORT = 7947

# Each placeholder stands for whole lines of TOML.
_TEMPLATE = """\
# A nearload site. `nearload check --config FILE` checks it, and `nearload run --config FILE` runs it.

# Unique in the cluster, and the name in this site's certificate.
{name}
# The same at every site.
{cluster}
# Where this site's users connect.
{listen}
# The status page, metrics and health checks. Keep it private.
admin_listen = "127.0.0.1:9090"

# A secret, which `nearload drain` needs.
{admin_token}
# For other sites: gossip, and the requests that they relay here. Off loopback, these need [tls].
{peer_listeners}
# Where other sites reach those two ports.
{advertised}
# The peer addresses of any members. They may be down when this site starts.
{join}
# "adaptive" looks at the queues for each request; "fractions" follows the agreed shares.
routing = "adaptive"

# "cooperative" lowers the latency of all users; "selfish" that of this site's own.
strategy = "cooperative"

[backend]
# Your service at this site.
{urls}
# How many requests it works on at once. Estimated when left out.
{concurrency}
# A path to check every second.
# health.path = "/healthz"

# [services.chat]
# Another service: it gets the requests for these hosts.
# hosts = ["chat.example"]

# Without a backend, this site only sends them to others.
# backend.urls = ["http://127.0.0.1:8000"]

# From `nearload certs`; relative to this file. Renewed files are loaded without a restart.
{tls}"""
_HAPROXY_TEMPLATE = """
[dataplane]
# `nearload haproxy-config` prints HAProxy's own configuration.
kind = "haproxy"
{socket}"""


def command(
    name: Annotated[str, typer.Argument(metavar="SITE", help="This site's name, unique in its cluster.")],
    backend: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Your service. Repeat it.", show_default="http://127.0.0.1:3000"),
    ] = None,
    concurrency: Annotated[int | None, typer.Option(help="How many requests your service works on at once.")] = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where users connect.")] = "127.0.0.1:8080",
    advertise: Annotated[
        str | None, typer.Option(metavar="HOST", help="Where other machines reach this one. Turns TLS on.")
    ] = None,
    join: Annotated[list[str] | None, typer.Option(metavar="HOST:PORT", help="A peer to join. Repeat it.")] = None,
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
    host = _advertised_host(advertise)
    bound = "127.0.0.1" if not advertise else "::" if ":" in host else "0.0.0.0"
    text = _TEMPLATE.format(
        name=_lines(name=name),
        cluster=_lines(cluster=cluster),
        listen=_lines(listen=listen),
        admin_token=_lines(admin_token=secrets.token_urlsafe(TOKEN_BYTES)),
        peer_listeners=_lines(**_peer_addresses("listen", bound)),
        advertised=_lines(active=bool(advertise), **_peer_addresses("advertise", host)),
        join=_lines(join=join or []),
        urls=_lines(urls=backend or ["http://127.0.0.1:3000"]),
        concurrency=_lines(active=False, concurrency=8) if concurrency is None else _lines(concurrency=concurrency),
        tls=_lines(active=folder is not None, tls=_tls_paths(name, folder or Path("certs"), config)),
    )
    if haproxy_socket:
        text += _HAPROXY_TEMPLATE.format(socket=_lines(socket=haproxy_socket.absolute()))
    settings = validate(Config, tomllib.loads(text), config)
    if haproxy_socket:
        check_supported(settings)
    if config.exists() and not force:
        raise UserError(f"{config} exists already: choose another --config, or replace it with --force")
    write_atomically(config, text.encode(), PRIVATE, replace=force)
    print(f"wrote {config}")
    if folder:
        print(f"It needs ca.pem, {file_stem(name)}.pem and {file_stem(name)}.key in {folder}: see `nearload certs`.")


def _lines(*, active: bool = True, **values: Any) -> str:
    """Returns the values as lines of TOML, which are commented out unless `active`."""
    return "".join(f"{line}\n" if active else f"# {line}\n" for line in to_toml(values).strip().splitlines())


def _advertised_host(advertise: str | None) -> str:
    """Validates `--advertise`, and returns it without IPv6 brackets. Without the flag, returns an example."""
    host = (advertise or "this-site.example").strip("[]")
    with contextlib.suppress(ValueError):
        HostPort.parse(str(HostPort(host, PEER_PORT)))
        if host.count(":") != 1:  # one colon means a port, since an IPv6 address has at least two
            return host
    raise UserError(f"--advertise: {advertise!r} is not a host name or IP address; give it without a port")


def _peer_addresses(suffix: str, host: str) -> dict[str, Any]:
    """Returns the settings peer_SUFFIX and relay_SUFFIX, at their default ports on `host`."""
    return {f"peer_{suffix}": str(HostPort(host, PEER_PORT)), f"relay_{suffix}": str(HostPort(host, RELAY_PORT))}


def _tls_paths(name: str, folder: Path, config: Path) -> dict[str, Path]:
    """Returns the [tls] table. A relative `folder` is rebased, since paths in a config start from its own folder."""
    if not folder.is_absolute():
        folder = Path(os.path.relpath(folder.resolve(), config.absolute().parent.resolve()))
    stem = file_stem(name)
    return {"ca": folder / "ca.pem", "cert": folder / f"{stem}.pem", "key": folder / f"{stem}.key"}
