"""What the daemon adds to asyncio: blocking calls in threads, sets of background tasks, and an exception handler."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

log = logging.getLogger("nearload")

Result = TypeVar("Result")


async def off_loop(call: Callable[[], Result]) -> Result:
    """Run a blocking call in a new daemon thread, and return its result.

    Unlike with `asyncio.to_thread`, a call that never returns (on a hung disk, say) does not keep the process alive.
    """
    future: Future[Result] = Future()

    def work() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(future)


def report_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """The loop's exception handler. It is the default one, except that it logs one harmless uvloop error as debug."""
    # uvloop sends the end of a TLS handshake one turn late, perhaps after a connect timeout has closed the socket.
    error = context.get("exception")
    is_tls = context["message"] == "Fatal error on SSL protocol"
    if is_tls and isinstance(error, RuntimeError) and str(error).endswith("the handler is closed"):
        log.debug("a TLS connection was closed with bytes still to send: %s", error)
    else:
        loop.default_exception_handler(context)


class Tasks:
    """Background tasks that are cancelled together. It holds them strongly, as the event loop does not."""

    def __init__(self) -> None:
        self.running: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.get_running_loop().create_task(work)
        self.running.add(task)
        task.add_done_callback(self.running.discard)
        return task

    async def cancel(self) -> None:
        """Cancel every task, and wait until all have ended."""
        for task in self.running:
            task.cancel()
        await asyncio.gather(*self.running, return_exceptions=True)
