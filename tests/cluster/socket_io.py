"""Independent socket.io servers, one on each port given. Each knows only its own sessions."""

import asyncio
import sys

import socketio
from aiohttp import web


async def serve(port):
    server, app = socketio.AsyncServer(cookie="io", ping_interval=1), web.Application()
    server.on("where", lambda _: port)
    server.attach(app)
    await (runner := web.AppRunner(app)).setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()


async def main():
    for port in sys.argv[1:]:
        await serve(int(port))
    await asyncio.Event().wait()


asyncio.run(main())
