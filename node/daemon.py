"""The daemon: one site's process, with its listeners, timers and signals. `nearload run` starts it.

It joins two halves. The data plane (the built-in forwarder, or HAProxy) carries the requests. The control plane gossips
with other sites and plans which requests run where, but does no I/O of its own. So the daemon drives it, on three kinds
of event:

- Ten times a second, it passes the data plane's counters to the control plane, and the resulting plans back.
- When the control plane's next deadline comes, it calls `ControlPlane.tick`.
- When a peer's message arrives, `PeerApi` calls `ControlPlane.receive`.

Any of these may change a plan or the deadline, so each ends with `Daemon._after_step`.
"""

import asyncio
import gc
import logging
import random
import signal
import traceback
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path

from node.admin.api import admin_app
from node.admin.observer import SAMPLE_INTERVAL_S, Observer
from node.config import Config, load_config
from node.control.local import Phase
from node.control.site import ControlPlane
from node.control.steering import PlanBuilder
from node.dataplane.contract import DataPlane
from node.errors import UserError
from node.peer_api import PeerApi
from node.process import signals, systemd
from node.process.clock import now_ms
from node.process.event_loop import off_loop
from node.process.logs import LogWriter, RecentWarnings
from node.process.sockets import serve
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

MEASURE_INTERVAL_S = 0.1  # between readings of the data plane's counters
STOP_NOTICE_S = 1.0  # on SIGTERM, the time for peers to stop relaying here before the listeners close
LEAVE_TIMEOUT_S = 0.5  # at exit, the longest wait for the messages that tell peers that this site has left
PEER_WAIT_S = 5.0  # under socket activation, the longest wait for a usable peer before serving
# Config keys that a reload may not change.
RESTART_ONLY = (
    *("name", "cluster", "tls", "dataplane"),
    *("listen", "peer_listen", "relay_listen", "admin_listen", "peer_advertise", "relay_advertise"),
)


class Daemon:
    """One running site. `config` was loaded from `path`, which SIGHUP reads again."""

    def __init__(self, path: Path, config: Config, log_writer: LogWriter) -> None:
        self._path = path
        self._credentials = Credentials(config.tls, config.name) if config.tls else None
        self._plane = make_plane(config, self._credentials)
        secret = self._credentials.secret if self._credentials else None
        self._site = ControlPlane(config, random.Random(), now_ms(), secret)
        self._plans = PlanBuilder(self._site)
        self._recent_warnings = RecentWarnings()
        self._observer = Observer(self._site, self._plane, self._credentials, log_writer, self._recent_warnings)
        self._peers = PeerApi(self._site, self._credentials, self._recent_warnings, self._after_step)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_deadline_ms = 0.0
        self._stop = asyncio.Event()
        self._reload_requested = asyncio.Event()

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT, then drain."""
        loop, config = asyncio.get_running_loop(), self._site.config
        tls = self._credentials.server_context if self._credentials else None
        for number in signals.STOPS:
            loop.add_signal_handler(number, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload_requested.set)
        signals.release()
        async with AsyncExitStack() as stack:
            if self._credentials:
                stack.enter_context(self._credentials.watching())
            stack.push_async_callback(self._peers.close, LEAVE_TIMEOUT_S)
            peer_server = await serve(self._peers.app, "peer_listen", config.peer_listen, tls)
            stack.push_async_callback(peer_server.cleanup)
            stack.callback(self._cancel_timer)
            if systemd.passed_sockets():
                await self._wait_for_peers()
            await self._plane.start()
            admin = admin_app(self._observer, self._set_draining)
            try:
                stack.push_async_callback((await serve(admin, "admin_listen", config.admin_listen)).cleanup)
            except UserError:
                await self._plane.stop()
                raise
            # The objects made so far live until exit. Freezing them shortens the full collections that stall requests.
            gc.collect()
            gc.freeze()
            log.info("%r serves on %s; status at http://%s/", config.name, config.listen, config.admin_listen)
            async with asyncio.TaskGroup() as group:
                jobs = [
                    group.create_task(self._repeat(self._measure, MEASURE_INTERVAL_S)),
                    group.create_task(self._repeat(self._observer.sample, SAMPLE_INTERVAL_S)),
                    group.create_task(self._reload_on_request()),
                ]
                systemd.notify("READY=1")
                await self._stop.wait()
                systemd.notify("STOPPING=1")
                await self._drain()
                for job in jobs:
                    job.cancel()
            self._peers.send(self._site.leave(now_ms()))
        log.info("stopped")

    def _set_draining(self, draining: bool, service: str | None) -> None:
        if self._site.services.phase != "stopping":
            phase: Phase = "draining" if draining else "serving"
            self._site.services.set_phase(phase, service)
            log.info("%s is now %s, as the admin API asked", f"service {service}" if service else "the site", phase)
            self._measure()

    async def _wait_for_peers(self) -> None:
        """Wait a while until each service that has no backend here has a usable peer, or its first requests would fail.

        This is only for socket activation, where clients wait in systemd's socket until the data plane starts.
        """
        site, deadline_ms = self._site, now_ms() + PEER_WAIT_S * 1000
        relayed_only = [each for each in site.services.values() if each.takes_requests and not each.is_hosted]
        site.services.set_phase("draining")  # otherwise peers would relay to a port that is not open yet
        while not all(each.view.usable for each in relayed_only) and now_ms() < deadline_ms and not self._stop.is_set():
            self._measure()
            await asyncio.sleep(MEASURE_INTERVAL_S)
        site.services.set_phase("serving")
        if relayed_only:
            self._measure()

    async def _drain(self) -> None:
        log.info("stopping: peers are told, and requests in flight finish")
        self._site.services.set_phase("stopping")
        self._measure()
        if self._site.default.contacts:
            await asyncio.sleep(STOP_NOTICE_S)
        await self._plane.stop()

    async def _repeat(self, job: Callable[[], None], interval_s: float) -> None:
        while True:
            try:
                job()
            except Exception as error:
                # A bug in the control plane must not stop the traffic, which can keep following the last plan.
                self._recent_warnings.add(f"internal error: {traceback.format_exception(error)[-2].strip()}: {error!r}")
            due_ms = now_ms() + 1000 * interval_s
            await asyncio.sleep(interval_s)
            self._site.lag.add(now_ms() - due_ms)

    def _measure(self) -> None:
        """Pass the data plane's counters to the control plane, and the resulting plans back."""
        site, plane = self._site, self._plane
        readings = {service: plane.read(service) for service in site.services.to_read(plane.in_use(), now_ms())}
        self._peers.send(site.measure(readings, now_ms()))
        for service, steering in self._plans.after_reading(now_ms()):
            plane.steer(steering, service)
        self._after_step()

    def _after_step(self) -> None:
        """Give the data plane any plan that the control plane has just changed, and set the timer to its deadline."""
        for service, steering in self._plans.for_new_rows(now_ms()):
            self._plane.steer(steering, service)
        deadline_ms = self._site.deadline_ms
        if self._timer is None or deadline_ms < self._timer_deadline_ms:
            self._cancel_timer()
            # One more millisecond, or uvloop's coarse clock may fire the timer just before the deadline.
            delay_s = max(0.0, deadline_ms - now_ms() + 1) / 1000
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._tick)
            self._timer_deadline_ms = deadline_ms

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _tick(self) -> None:
        self._timer = None
        self._peers.send(self._site.tick(now_ms()))
        self._after_step()

    async def _reload_on_request(self) -> None:
        """Run reloads one at a time, so that the latest version of the file wins."""
        while await self._reload_requested.wait():
            self._reload_requested.clear()
            try:
                await self._reload()
            except Exception:
                log.exception("the reload failed")  # and the traffic goes on

    async def _reload(self) -> None:
        try:
            config = await off_loop(lambda: load_config(self._path))
            if fixed := [key for key in RESTART_ONLY if getattr(config, key) != getattr(self._site.config, key)]:
                raise UserError(f"{self._path}: changing {', '.join(fixed)} takes a restart")
            apply = await off_loop(lambda: self._plane.prepare_reload(config))
        except UserError as error:
            self._observer.reload_error = f"keeping the old config: {error}"
            log.error("%s", self._observer.reload_error)
            return
        apply()
        self._observer.reload_error = None
        self._site.reconfigure(config, now_ms())
        log.setLevel(config.log_level.upper())
        log.info("reloaded %s", self._path)
        self._measure()


def make_plane(config: Config, credentials: Credentials | None) -> DataPlane:
    """Make the configured data plane, which checks its settings but opens no port. Only that kind is imported."""
    if config.dataplane.kind == "haproxy":
        from node.dataplane.haproxy import HAProxyPlane

        return HAProxyPlane(config, credentials)
    from node.dataplane.builtin import Forwarder

    return Forwarder(config, credentials)
