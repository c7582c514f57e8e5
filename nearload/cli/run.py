"""`nearload run`."""

import asyncio
import logging

import uvloop

from nearload.cli.options import ConfigPath
from node.config import Config, load_config
from node.daemon import Daemon
from node.process import event_loop, signals
from node.process.logs import LogWriter
from node.process.open_files import allow_open_files


def command(path: ConfigPath) -> None:
    """Run a site. SIGTERM drains it, and SIGHUP reloads its config."""
    config = load_config(path)
    logging.getLogger("nearload").setLevel(config.log_level.upper())
    allow_open_files()
    log_writer = LogWriter()

    async def run(config: Config) -> None:
        asyncio.get_running_loop().set_exception_handler(event_loop.report)
        await Daemon(path, config, log_writer).run()

    with log_writer.installed():
        try:
            uvloop.run(run(config))
        finally:
            signals.ignore_until_exit()
