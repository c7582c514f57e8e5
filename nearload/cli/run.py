"""`nearload run`."""

import contextlib
import logging
import resource

import uvloop

from nearload.cli.options import ConfigPath
from node.config import Config, load_config
from node.daemon import Daemon

WANTED_OPEN_FILES = 65_536


def command(path: ConfigPath) -> None:
    """Run a site. SIGTERM drains it, and SIGHUP reloads its config."""
    config = load_config(path)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("nearload").setLevel(config.log_level.upper())
    _allow_more_open_files()

    async def run(config: Config) -> None:
        await Daemon(path, config).run()

    uvloop.run(run(config))


def _allow_more_open_files() -> None:
    """The usual soft limit of 1,024 is too few for a proxy."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else hard
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
