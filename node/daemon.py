"""The daemon: it owns the sockets, the clock and the signals, and drives a `ControlPlane` and a data plane."""

import asyncio
import gc
import logging
import random
import signal
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from prometheus_client import Metric

from node.admin.api import admin_app
from node.admin.observer import Observer
from node.admin.schema import HistoryPoint, Status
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
from node.process.sockets import serve, unused_sockets
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

MEASURE_INTERVAL_S = 0.1
UPKEEP_INTERVAL_S = 1.0
NOTICE_S = 1.0  # on SIGTERM, for peers to stop sending before the listeners close
FAREWELL_S = 0.5
MEETING_S = 5.0
RESTART_ONLY = (
    *("name", "cluster", "tls", "dataplane"),
    *("listen", "peer_listen", "relay_listen", "admin_listen", "peer_advertise", "relay_advertise"),
)


class Daemon:
    def __init__(self, path: Path, config: Config, log_writer: LogWriter) -> None:
        self._path, self._log_writer = path, log_writer
        self._credentials = Credentials(config.tls, config.name) if config.tls else None
        self._plane = make_plane(config, self._credentials)
        self._site = ControlPlane(
            config, random.Random(), now_ms(), self._credentials.secret if self._credentials else None
        )
        self._planner, self._observer = PlanBuilder(self._site), Observer(self._site, self._plane)
        self._recent_warnings = RecentWarnings()
        self._peers = PeerApi(self._site, self._credentials, self._recent_warnings, self._after_step)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ms = 0.0
        self._reload_error: str | None = None
        self._stop, self._reload_asked = asyncio.Event(), asyncio.Event()

    @property
    def config(self) -> Config:
        return self._site.config

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT, then drain."""
        loop, config = asyncio.get_running_loop(), self.config
        tls = self._credentials.server_context if self._credentials else None
        for number in signals.STOPS:
            loop.add_signal_handler(number, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload_asked.set)
        signals.release()
        async with AsyncExitStack() as stack:
            if self._credentials:
                stack.enter_context(self._credentials.watching())
            stack.push_async_callback(self._peers.close, FAREWELL_S)
            peer_server = await serve(self._peers.app, "peer_listen", config.peer_listen, tls)
            stack.push_async_callback(peer_server.cleanup)
            stack.callback(self._cancel_timer)
            if systemd.passed_sockets():
                await self._meet_peers()
            await self._plane.start()
            try:
                stack.push_async_callback((await serve(admin_app(self), "admin_listen", config.admin_listen)).cleanup)
            except UserError:
                await self._plane.stop()
                raise
            # What exists by now lives for good, so a full collection need not stall requests to look at it.
            gc.collect()
            gc.freeze()
            log.info("%r serves on %s; status at http://%s/", config.name, config.listen, config.admin_listen)
            async with asyncio.TaskGroup() as group:
                chores = [
                    group.create_task(self._repeat(self._measure, MEASURE_INTERVAL_S)),
                    group.create_task(self._repeat(self._keep_up, UPKEEP_INTERVAL_S)),
                    group.create_task(self._reload_when_asked()),
                ]
                systemd.notify("READY=1")
                await self._stop.wait()
                systemd.notify("STOPPING=1")
                await self._drain()
                for chore in chores:
                    chore.cancel()
            self._peers.send(self._site.leave(now_ms()))
        log.info("stopped")

    def status(self, service: str) -> Status:
        warnings = [*self._warnings(), *self._recent_warnings.current()]
        return self._observer.status(service, warnings, self._credentials, now_ms())

    def history(self, service: str) -> list[HistoryPoint]:
        return self._observer.history(service, now_ms())

    def collect(self) -> tuple[Iterable[Metric], Mapping[str, Iterable[Metric]]]:
        return [self._log_writer.metric()], self._observer.collect()

    def why_not_ready(self, service: str) -> str | None:
        return self._observer.why_not_ready(service)

    def set_draining(self, draining: bool, service: str | None) -> None:
        if self._site.services.phase != "stopping":
            phase: Phase = "draining" if draining else "serving"
            self._site.services.set_phase(phase, service)
            log.info("%s is now %s, as the admin API asked", f"service {service}" if service else "the site", phase)
            self._measure()

    async def _meet_peers(self) -> None:
        """Users wait in systemd's socket. Those of a service with no backend here would fail until a peer is known."""
        site, deadline_ms = self._site, now_ms() + MEETING_S * 1000
        sent_away = [each for each in site.services.values() if each.takes_requests and not each.is_hosted]
        site.services.set_phase("draining")  # or peers would relay to a port that is not open yet
        while not all(each.view.usable for each in sent_away) and now_ms() < deadline_ms and not self._stop.is_set():
            self._measure()
            await asyncio.sleep(MEASURE_INTERVAL_S)
        site.services.set_phase("serving")
        if sent_away:
            self._measure()

    async def _drain(self) -> None:
        log.info("stopping: peers are told, and requests in flight finish")
        self._site.services.set_phase("stopping")
        self._measure()
        if self._site.default.contacts:
            await asyncio.sleep(NOTICE_S)
        await self._plane.stop()

    async def _repeat(self, chore: Callable[[], None], interval_s: float) -> None:
        while True:
            try:
                chore()
            except Exception as error:
                # A fault of the control plane must not stop the traffic, which can go on by the last plan.
                self._recent_warnings.add(f"internal error: {traceback.format_exception(error)[-2].strip()}: {error!r}")
            await asyncio.sleep(interval_s)

    def _measure(self) -> None:
        site, plane = self._site, self._plane
        readings = {service: plane.read(service) for service in site.services.to_read(plane.in_use(), now_ms())}
        self._peers.send(site.measure(readings, now_ms()))
        for service, steering in self._planner.after_reading(now_ms()):
            plane.steer(steering, service)
        self._after_step()

    def _after_step(self) -> None:
        """Whatever the site has just done, the data plane has its rows and the timer its deadline."""
        for service, steering in self._planner.for_new_rows(now_ms()):
            self._plane.steer(steering, service)
        deadline_ms = self._site.deadline_ms
        if self._timer is None or deadline_ms < self._timer_ms:
            self._cancel_timer()
            # One more millisecond, or uvloop's coarse clock may fire the timer just before the deadline.
            delay_s = max(0.0, deadline_ms - now_ms() + 1) / 1000
            self._timer, self._timer_ms = asyncio.get_running_loop().call_later(delay_s, self._tick), deadline_ms

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _tick(self) -> None:
        self._timer = None
        self._peers.send(self._site.tick(now_ms()))
        self._after_step()

    def _keep_up(self) -> None:
        self._observer.keep_up(now_ms())
        for warning in self._observer.warnings(now_ms()):
            self._recent_warnings.log(warning)

    def _warnings(self) -> list[str]:
        warnings = [*self._log_writer.warnings(), *unused_sockets()]
        if self._reload_error:
            warnings.append(self._reload_error)
        return warnings + (self._credentials.warnings() if self._credentials else [])

    async def _reload_when_asked(self) -> None:
        """One at a time, so that the latest file wins."""
        while await self._reload_asked.wait():
            self._reload_asked.clear()
            try:
                await self._reload()
            except Exception:
                log.exception("the reload failed")  # which must not stop the traffic

    async def _reload(self) -> None:
        try:
            config = await off_loop(lambda: load_config(self._path))
            if fixed := [key for key in RESTART_ONLY if getattr(config, key) != getattr(self.config, key)]:
                raise UserError(f"{self._path}: changing {', '.join(fixed)} takes a restart")
            take = await off_loop(lambda: self._plane.prepare_reload(config))
        except UserError as error:
            self._reload_error = f"keeping the old config: {error}"
            log.error("%s", self._reload_error)
            return
        take()
        self._reload_error = None
        self._site.reconfigure(config, now_ms())
        log.setLevel(config.log_level.upper())
        log.info("reloaded %s", self._path)
        self._measure()


def make_plane(config: Config, credentials: Credentials | None) -> DataPlane:
    """Checks the settings and opens nothing. Only the kind in use is imported."""
    if config.dataplane.kind == "haproxy":
        from node.dataplane.haproxy import HAProxyPlane

        return HAProxyPlane(config, credentials)
    from node.dataplane.builtin import Forwarder

    return Forwarder(config, credentials)
