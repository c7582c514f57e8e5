"""What the event loop reports by itself."""

import asyncio
import logging
from typing import Any

log = logging.getLogger("nearload")


def report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # uvloop sends the end of a TLS handshake one turn late, and so perhaps after the dial's timeout has closed it.
    error = context.get("exception")
    is_tls = context["message"] == "Fatal error on SSL protocol"
    if is_tls and isinstance(error, RuntimeError) and str(error).endswith("the handler is closed"):
        log.debug("a TLS connection was closed with bytes still to send: %s", error)
    else:
        loop.default_exception_handler(context)
