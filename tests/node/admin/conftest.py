"""Fixtures for the admin API's tests: the real server in front of a made-up status, and a headless browser."""

import asyncio
import math
import random
import shutil
import threading

import pytest
from aiohttp import web

from node.admin.api import admin_app
from node.admin.schema import ExchangeStatus, HistoryPoint, MemberStatus, Status


def made_up_status(names):
    """Sites in four regions. Every fifth is hot and spills to its two nearest cool ones, and the last is dead."""
    rng = random.Random(1)
    regions = [(0, 0), (85, 10), (140, -25), (-150, 50)]
    places = {name: [axis + rng.gauss(0, 12) for axis in regions[n % 4]] for n, name in enumerate(names)}
    hot, dead = names[::5], names[1:][-1:]
    demand = {name: 120.0 if name in hot else rng.uniform(10, 35) for name in names}

    def rtt(one, other):
        return math.dist(places[one], places[other])

    def nearest(name, among):
        return sorted((other for other in among if other != name), key=lambda other: rtt(name, other))

    rows = {name: {name: 1.0} for name in names}
    for name in hot:
        receivers = dict(zip(nearest(name, [n for n in names if n not in hot + dead]), (0.3, 0.12), strict=False))
        rows[name] = {name: 1 - sum(receivers.values()), **receivers}
    members = []
    for name in sorted(names):
        load = sum(demand[origin] * row.get(name, 0) for origin, row in rows.items())
        member = MemberStatus(
            name=name,
            state="alive",
            rtt_ms=rtt(names[0], name),
            peer_address="127.0.0.1:1",
            strategy="cooperative",
            draining=False,
            demand=demand[name],
            load=load,
            capacity=80.0,
            use=load / 80,
            price_ms=50 + 100 * (load / 80) ** 4,
            service_ms=50.0,
            concurrency=4,
            latency_ms=60.0,
            fractions=rows[name],
            round_trips_ms={other: rtt(name, other) for other in nearest(name, names)[:6] + names[:3]},
            reason=f"The reason for {name}.",
        )
        if name in dead:
            member.update(dict.fromkeys(["rtt_ms", "demand", "load", "use", "price_ms"]), state="dead", fractions={})
        members.append(member)
    return Status(
        name=names[0],
        cluster="nearload",
        version="0.1.0",
        routing="fractions",
        strategy="cooperative",
        model="queue",
        dataplane="builtin",
        ready=True,
        draining=False,
        fractions=rows[names[0]],
        actual_fractions=rows[names[0]],
        members=members,
        gap=0.0123,
        in_flight=9,
        in_service=4,
        queued=2,
        concurrency=4,
        concurrency_source="configured",
        relief=True,
        batching=0.0,
        limit=4,
        blamed=[],
        backend_health=1.0,
        exchanges=[ExchangeStatus(age_s=3, partner=name, moved=12, gain=0.04, origins=[name]) for name in names[1:4]],
        exchange_counts={"agreed": 3},
        event_loop_lag_ms=0.0,
        certificate_expires_at=None,
        certificate_renew_by=None,
        warnings=[],
        hosted=True,
        service="default",
        services={},
    )


class FakeObserver:
    """Takes the place of the `Observer` behind the real admin server. It responds with 503 while `current` is None."""

    def set_sites(self, names):
        self.current = made_up_status(names)
        self.points = [
            HistoryPoint(age_s=age, gap=0.5 / (1 + age % 70) ** 2, latency_ms=70 + age % 9, cluster_latency_ms=60)
            for age in range(299, -1, -1)
        ]
        return self.current

    def status(self, service):
        if self.current is None:
            raise web.HTTPServiceUnavailable
        return self.current

    def history(self, service):
        return self.points


@pytest.fixture(scope="module")
def admin():
    """A `FakeObserver` whose admin API is served at its `url`."""
    observer, loop = FakeObserver(), asyncio.new_event_loop()
    runner = web.AppRunner(admin_app(observer, set_draining=None), shutdown_timeout=0.1)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    observer.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield observer
    asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture(scope="session")
def program():
    """Finds a program on the PATH, or skips the test."""
    return lambda name: shutil.which(name) or pytest.skip(f"needs {name}")


@pytest.fixture(scope="module")
def browser(program):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in ("headless=new", "no-sandbox", "disable-gpu", "disable-dev-shm-usage", "window-size=1400,1100"):
        options.add_argument(f"--{flag}")
    # No name resolves, so neither the page nor the browser itself can reach an outside host.
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_argument("--no-proxy-server")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as browser:
        yield browser
