"""A member that gossips like any other, but whose part in exchanges a test plays by hand."""

import asyncio
import contextlib
import random
import threading

from coordinator.estimation.counters import Counters
from node.config import load_config
from node.config.services import DEFAULT
from node.control.site import ControlPlane
from node.peer_api import PeerApi
from node.process.clock import now_ms
from node.process.logs import RecentWarnings
from node.process.sockets import serve


class Puppet:
    """Takes the place of a cluster's site that was not started. Relayed requests go straight to its backend."""

    def __init__(self, slot):
        slot.configure({"relay_advertise": slot.backend.url.removeprefix("http://")})
        self.site = ControlPlane(load_config(slot.config_path), random.Random(1), now_ms())
        self.heard = []
        self.script = lambda sender, message: []
        self.behave = self.site.default.coordinator.receive
        self.site.default.coordinator.receive = self._receive
        self.site.default.coordinator.exchange.start_round = lambda *_: []
        self._alive = True
        self._started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()))

    def __enter__(self):
        self._thread.start()
        assert self._started.wait(10)
        return self

    def __exit__(self, *_):
        self.die()
        self._thread.join()

    def die(self):
        self._alive = False

    def send(self, *sends):
        self._loop.call_soon_threadsafe(lambda: self._api.send(self.site._packets(sends)))

    def of_kind(self, kind):
        return [message for message in list(self.heard) if isinstance(message, kind)]

    def _receive(self, sender, message, _):
        self.heard.append(message)
        return self.script(sender, message)

    async def _run(self):
        self._loop = asyncio.get_running_loop()
        self._api = PeerApi(self.site, None, RecentWarnings(), lambda: None)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._api.close, 0.01)
            stack.push_async_callback((await serve(self._api.app, "", self.site.config.peer_listen)).cleanup)
            self._started.set()
            while self._alive:
                self._api.send(self.site.measure({DEFAULT: Counters()}, now_ms()) + self.site.tick(now_ms()))
                await asyncio.sleep(0.02)
