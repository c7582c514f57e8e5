"""gunicorn, uvicorn and aiohttp behind real daemons that are told nothing about them.

Each cluster has one site in each routing mode, named after it. A server that holds every request until all have arrived
proves that none was held back, however slow the machine is.
"""

import asyncio
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import aiohttp
import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import HOST, Ports, accepts, allow_many_sockets
from nearload.lab.rig.processes import Process
from nearload.lab.traffic.load import Arrival, Load, Phase, run_load, schedule, summarise
from tests.cluster.sites import LONGEST_S, PATIENT

HERE = Path(__file__).parent
MODES = ("adaptive", "fractions")
OTHER = dict(zip(MODES, reversed(MODES), strict=True))
GUNICORN = ["-m", "gunicorn", f"--pythonpath={HERE}", "--no-control-socket", "-w2", "-b{host}:{port}", "real_apps:wsgi"]
UVICORN = ["-m", "uvicorn", f"--app-dir={HERE}", "--lifespan=off", "--host={host}", "--port={port}", "real_apps:asgi"]
AIOHTTP = [str(HERE / "real_apps.py"), "{host}", "{port}"]

each_mode = pytest.mark.parametrize("mode", MODES)


@contextmanager
def behind_daemons(arguments, folder, rtt_ms, config=None):
    allow_many_sockets()
    with ExitStack() as stack:
        ports, servers, sites = stack.enter_context(Ports()), {}, []
        for mode in MODES:
            port, env = ports.take(), {"SITE": mode, "BROKEN_FLAG": str(folder / f"{mode}.broken")}
            command = [sys.executable, *(argument.format(host=HOST, port=port) for argument in arguments)]
            servers[port] = stack.enter_context(Process(command, folder / f"{mode}.log", env))
            sites.append(SiteSpec(mode, urls=[f"http://{HOST}:{port}"], config={"routing": mode}))
        cluster = stack.enter_context(Cluster(sites, rtt_ms=rtt_ms, config=PATIENT | (config or {}), folder=folder))
        for port, server in servers.items():
            server.wait_for(lambda port=port: accepts(port))
        yield cluster


@pytest.fixture(scope="class")
def uvicorn(tmp_path_factory):
    with behind_daemons(UVICORN, tmp_path_factory.mktemp("uvicorn"), rtt_ms=100) as cluster:
        yield cluster


@pytest.fixture(scope="class")
def gunicorn(tmp_path_factory):
    with behind_daemons(GUNICORN, tmp_path_factory.mktemp("gunicorn"), rtt_ms=100) as cluster:
        yield cluster


def at_servers(cluster, path):
    return [fetch(site.config["backend"]["urls"][0] + path) for site in cluster]


def evenly(rate, seconds, *urls):
    return schedule([Phase(seconds, dict.fromkeys(urls, rate))], poisson=False)


def sent_to(site, records):
    return [record for record in records if record.arrival.url.startswith(f"{site.url}/")]


@contextmanager
def all_held(cluster, arrivals):
    """The block runs once every one of the requests is at a server. Then they are let go, and none may fail."""

    def arrived():
        assert not load.records, summarise(load.records).failures
        return sum(int(response.body) for response in at_servers(cluster, "/held")) == len(arrivals)

    with Load(arrivals, LONGEST_S) as load:
        try:
            cluster.wait_until(arrived, what="every request to reach a server")
            yield
        finally:
            at_servers(cluster, "/release")
        assert summarise(load.wait()).failures == {}


class TestAServerWithNoLimit:
    @pytest.mark.alone
    def test_quick_requests_stay_local_when_slow_ones_join_them(self, uvicorn):
        quick, slow = ([f"{site.url}/work?{seconds}" for site in uvicorn] for seconds in (0.005, 2))
        # Only one site at a time gets slow ones, so that the other looks the faster.
        phases = [Phase(2, dict.fromkeys(quick, 30)), *(Phase(3, dict.fromkeys(quick, 30) | {url: 5}) for url in slow)]
        records = run_load(schedule(phases))
        assert summarise(records).failures == {}
        for site, url in zip(uvicorn, quick, strict=True):
            shares = summarise((record for record in records if record.arrival.url == url), since_s=2).shares
            assert shares[site.name] >= 0.9, site.name

    def test_pages_are_served_beside_hundreds_of_long_polls(self, uvicorn):
        pages = evenly(30, 1, *(f"{site.url}/page" for site in uvicorn))
        assert summarise(run_load(pages)).failures == {}
        with all_held(uvicorn, evenly(200, 1, *(f"{site.url}/hold" for site in uvicorn))):
            assert summarise(run_load(pages)).failures == {}

    @each_mode
    def test_a_burst_is_let_through_and_so_is_the_next(self, uvicorn, mode):
        site = uvicorn[mode]
        for _ in range(2):
            with all_held(uvicorn, [Arrival(0, f"{site.url}/hold") for _ in range(300)]):
                assert [(each.status()["limit"], each.status()["queued"]) for each in uvicorn] == [(None, 0)] * 2
            assert summarise(run_load(evenly(10, 0.5, f"{site.url}/page"))).failures == {}


def test_long_polls_on_a_route_that_waits_leave_the_written_concurrency_to_pages(tmp_path):
    config = {"backend": {"concurrency": 4}, "routes": [{"prefix": "/hold", "waits": True}]}
    with behind_daemons(UVICORN, tmp_path, 100, config) as cluster:
        assert [site.status()["limit"] for site in cluster] == [4, 4]
        with all_held(cluster, [Arrival(0, f"{site.url}/hold") for site in cluster for _ in range(20)]):
            assert summarise(run_load(evenly(20, 1, *(f"{site.url}/page" for site in cluster)))).failures == {}


def test_a_hundred_streams_at_each_cold_server_all_begin_before_any_ends(tmp_path):
    async def read(cluster):
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session, asyncio.timeout(30):
            streams = await asyncio.gather(*(session.get(f"{site.url}/stream") for site in cluster for _ in range(100)))
            assert {await stream.content.readuntil(b"\n\n") for stream in streams} == {b"data: first\n\n"}
            at_servers(cluster, "/release")
            assert {await stream.read() for stream in streams} == {b"data: last\n\n"}

    with behind_daemons(AIOHTTP, tmp_path, 100) as cluster:
        asyncio.run(read(cluster))


class TestSyncWorkers:
    @each_mode
    def test_a_hot_site_spills(self, gunicorn, mode):
        """Its two workers serve 10 requests a second."""
        rates = {f"{gunicorn[mode].url}/work?0.2": 13, f"{gunicorn[OTHER[mode]].url}/work?0.2": 1}
        with Load(schedule([Phase(LONGEST_S, rates)], poisson=False)) as load:

            def spills():
                latest = sent_to(gunicorn[mode], load.records)[-24:]
                return len(latest) == 24 and summarise(latest).shares.get(OTHER[mode], 0) >= 0.25

            gunicorn.wait_until(spills, what="a quarter to be served at the other site")
        assert summarise(load.records).failures == {}

    @each_mode
    def test_a_site_that_returns_429_loses_its_share_says_so_and_recovers(self, gunicorn, mode):
        broken, flag = gunicorn[mode], gunicorn.folder / f"{mode}.broken"

        def wait_for(what, server, ejected):
            """Until nine in ten of each site's next requests are served by `server(site)`."""
            since_s = load.elapsed_s

            def holds(site):
                ended = sorted(sent_to(site, load.records), key=lambda record: record.at_s)
                latest = [record for record in ended if record.at_s > since_s][-20:]
                return sum(record.ok and record.site == server(site) for record in latest) >= 18

            gunicorn.wait_until(lambda: all(map(holds, gunicorn)) and broken.status()["blamed"] == ejected, what=what)

        with Load(evenly(25, LONGEST_S, *(f"{site.url}/work?0.005" for site in gunicorn))) as load:
            wait_for("a calm start", lambda site: site.name, [])
            flag.touch()
            try:
                wait_for("the sound site to serve both", lambda _: OTHER[mode], [mode])
            finally:
                flag.unlink()
            wait_for("the recovery", lambda site: site.name, [])
        assert summarise(load.records).failures.keys() == {"429"}
