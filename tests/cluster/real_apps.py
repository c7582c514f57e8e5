"""Small applications for servers that we did not write. `SITE` names the site, and `BROKEN_FLAG` a file.

`/work?SECONDS` takes that long. `/hold` and `/stream` wait until `/release` is called, and `/held` counts them.
"""

import asyncio
import os
import sys
import time
from pathlib import Path

SITE = os.environ["SITE"]
POOL_SIZE = 4


def wsgi(environ, start_response):
    """Returns 429 to everything while the flag exists."""
    broken = Path(os.environ["BROKEN_FLAG"]).exists()
    if not broken:
        time.sleep(float(environ["QUERY_STRING"] or 0))
    start_response("429 Too Many Requests" if broken else "200 OK", [("X-Site", SITE), ("Content-Length", "0")])
    return []


class Latch:
    """Holds requests until they are released, and counts them."""

    def __init__(self):
        self.held, self._opened = 0, asyncio.Event()

    async def wait(self):
        self.held += 1
        await self._opened.wait()

    def release(self):
        self._opened.set()
        self.held, self._opened = 0, asyncio.Event()


latch, pool = Latch(), asyncio.Semaphore(POOL_SIZE)


async def asgi(scope, _, send):
    match scope["path"]:
        case "/work":
            await asyncio.sleep(float(scope["query_string"]))
        case "/page":
            async with pool:
                await asyncio.sleep(0.02)
        case "/hold":
            await latch.wait()
        case "/release":
            latch.release()
    await send({"type": "http.response.start", "status": 200, "headers": [(b"x-site", SITE.encode())]})
    await send({"type": "http.response.body", "body": b"%d" % latch.held})


def serve_streams(host, port):
    from aiohttp import web  # here, since it would slow the start of the other servers

    async def stream(request):
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        await response.write(b"data: first\n\n")
        await latch.wait()
        await response.write(b"data: last\n\n")
        return response

    async def release(_):
        latch.release()
        return web.Response()

    app = web.Application()
    app.add_routes([web.get("/stream", stream), web.get("/release", release)])
    web.run_app(app, host=host, port=port, backlog=1024)


if __name__ == "__main__":
    serve_streams(sys.argv[1], int(sys.argv[2]))
