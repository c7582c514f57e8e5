"""`nearload run`."""

import logging

import uvloop

from nearload.cli.options import ConfigPath
from node.config import Config, load_config
from node.daemon import Daemon
from node.open_files import allow_open_files


def command(path: ConfigPath) -> None:
    """Run a site. SIGTERM drains it, and SIGHUP reloads its config."""
    config = load_config(path)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("nearload").setLevel(config.log_level.upper())
    allow_open_files()

    async def run(config: Config) -> None:
        await Daemon(path, config).run()

    uvloop.run(run(config))
