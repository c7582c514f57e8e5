"""`nearload run`: sets up the process (log, open-file limit and event loop), and runs the daemon until it stops."""

import asyncio
import logging

import uvloop

from nearload.cli.options import ConfigPath
from node.config import load_config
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

    async def run() -> None:
        asyncio.get_running_loop().set_exception_handler(event_loop.report_error)
        await Daemon(path, config, log_writer).run()

    with log_writer.installed():
        try:
            uvloop.run(run())
        finally:
            signals.ignore_until_exit()
