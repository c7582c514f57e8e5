"""`nearload haproxy-config`: prints the HAProxy configuration for a site that uses HAProxy as its data plane.

It also creates the certificate files that HAProxy needs, and reports them on standard error.
"""

import sys
from typing import Annotated

import typer

from nearload.cli.options import ConfigPath
from node.config import load_config
from node.dataplane.haproxy import check_supported
from node.dataplane.haproxy.certificates import prepare
from node.dataplane.haproxy.render import render
from node.errors import UserError


def command(
    path: ConfigPath,
    number: Annotated[
        int | None, typer.Option("--instance", metavar="N", help="Which of the site's instances, counted from 1.")
    ] = None,
) -> None:
    """Print a complete HAProxy configuration for a site."""
    config = load_config(path)
    instances = config.dataplane.all_instances
    if not instances:
        raise UserError(f'{path}: add a [dataplane] table with kind = "haproxy" and socket = "/path/to/admin.sock"')
    check_supported(config)
    if number is None and len(instances) == 1:
        number = 1
    if number is None or not 1 <= number <= len(instances):
        raise UserError(f"{path}: choose one of its HAProxy instances with --instance, from 1 to {len(instances)}")
    ca_file, messages = prepare(config)
    for message in messages:
        print(message, file=sys.stderr)
    print(render(config, instances[number - 1], ca_file), end="")
