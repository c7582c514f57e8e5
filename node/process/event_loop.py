"""Helpers for the asyncio event loop: blocking calls in threads, background tasks, and its error reports."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

Result = TypeVar("Result")


async def off_loop(call: Callable[[], Result]) -> Result:
    """Unlike `asyncio.to_thread`, a call that never returns does not keep the process from ending."""
    future: Future[Result] = Future()

    def work() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(future)


log = logging.getLogger("nearload")


def report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # uvloop sends the end of a TLS handshake one turn late, and so perhaps after the dial's timeout has closed it.
    error = context.get("exception")
    is_tls = context["message"] == "Fatal error on SSL protocol"
    if is_tls and isinstance(error, RuntimeError) and str(error).endswith("the handler is closed"):
        log.debug("a TLS connection was closed with bytes still to send: %s", error)
    else:
        loop.default_exception_handler(context)


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.get_running_loop().create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def cancel(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)
