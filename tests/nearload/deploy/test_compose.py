"""The repository's docker-compose.yml and Dockerfile, under load and faults."""

import contextlib
import os
import secrets
import shlex
import shutil
import socket
import ssl
import subprocess

import pytest

from nearload.lab.compose_cluster import CHAT_SITES, ROUND_TRIPS_MS, SITES
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from tests.nearload.deploy.images import ROOT, run

pytestmark = [pytest.mark.docker, pytest.mark.alone, pytest.mark.timeout(900)]

WAIT_S = 90
MAX_ADDED_BYTES = 160e6  # what the image may add to its base
HOT, NEAR = "warsaw", "frankfurt"  # the site that the tests overload, and its nearest peer


def compose_command():
    if given := os.environ.get("COMPOSE_COMMAND"):
        return shlex.split(given)
    if subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0:
        return ["docker", "compose"]
    return ["docker-compose"] if shutil.which("docker-compose") else pytest.skip("needs Docker Compose")


class Project:
    """One Compose project with a name of its own. Indexing it by service gives that service's container."""

    def __init__(self, engine, base, folder):
        self.engine, self.base, self.folder = engine, base, folder
        self.name = f"nearloadtest{secrets.token_hex(4)}"
        self.image = f"nearload-test:{self.name}"
        self.command = compose_command()

    def compose(self, *words):
        settings = {"BASE_IMAGE": self.base, "IMAGE": self.image, "LOAD_MINUTES": "5"}
        settings |= {"STATUS_PORT": "0", "HTTP_PORT": "0", "COMPOSE_HTTP_TIMEOUT": "300"}
        return run(*self.command, "-p", self.name, *words, cwd=self.folder, env=os.environ | settings)

    def __getitem__(self, service):
        labels = [f"com.docker.compose.project={self.name}", f"com.docker.compose.service={service}"]
        (container,) = self.engine.containers.list(all=True, filters={"label": labels})
        return container

    @property
    def wan(self):
        return self.engine.networks.get(f"{self.name}_wan")

    def address(self, site, network="lan"):
        address = self[site].attrs["NetworkSettings"]["Networks"][f"{self.name}_{network}"]["IPAddress"]
        if not address:
            raise ConnectionError(f"{site} has no address")
        return address

    def status(self, site):
        return fetch(f"http://{self.address(site)}:9090/status").json()

    def members(self, site):
        return {member["name"]: member for member in self.status(site)["members"]}

    def share(self, origin, target):
        return self.status(origin)["fractions"].get(target, 0)

    def wait(self, condition, what):
        try:
            return wait_until(condition, WAIT_S, what, interval=0.3)
        except TimeoutError as error:
            error.add_note(self.compose("logs", "--no-color", "--tail=15"))
            raise

    def wait_joined(self):
        def joined(site):
            members = self.members(site).values()
            return sum(member["state"] == "alive" and member["rtt_ms"] is not None for member in members) == len(SITES)

        self.wait(lambda: all(map(joined, SITES)), "every site to reach every other")

    def remove_images(self):
        """Only the latest image and its unnamed first stage stay, as the next build's cache."""
        images = self.engine.images
        for image in images.list(self.image):
            image.tag("nearload-test:cache")
            images.remove(self.image)
        base = images.get(self.base).id
        ours = [
            image
            for image in images.list(filters={"dangling": True})
            if base in (step["Id"] for step in image.history())
        ]
        stages = sorted(
            (image for image in ours if not image.attrs["Config"]["User"]), key=lambda image: image.attrs["Created"]
        )
        for image in set(ours) - set(stages[-1:]):
            with contextlib.suppress(OSError):  # the SDK's error for an image that another run is using
                image.remove()


@pytest.fixture(scope="module")
def project(engine, supplies, tmp_path_factory):
    # A copy of the checkout, so that the wheels are not put into the real one.
    folder = tmp_path_factory.mktemp("compose") / "checkout"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", ".venv", ".*_cache", "__pycache__", "results"))
    shutil.copytree(supplies.wheels, folder / "deploy/wheels", dirs_exist_ok=True)
    project = Project(engine, supplies.base, folder)
    try:
        project.compose("up", "--detach")
        project.wait_joined()
        yield project
    finally:
        project.compose("down", "--volumes", "--timeout=0")
        project.remove_images()
        shutil.rmtree(folder)


@pytest.fixture
def load(project):
    """150% of its capacity at the hot site, which spills to the near one. No request may fail."""
    project["load"].stop()
    project.wait_joined()
    arrivals = schedule([Phase(4 * WAIT_S, {f"http://{project.address(HOT)}:8080/": 60})], poisson=False)
    with Load(arrivals) as load:
        wait_served_by_near(project, load)
        yield load
        summary = summarise(load.stop())
    assert summary.failures == {}, project.compose("logs", "--no-color", "--tail=40", HOT, NEAR)


def wait_served_by_near(project, load):
    since = load.elapsed_s
    project.wait(
        lambda: project.share(HOT, NEAR) > 0.1 and sum(r.site == NEAR and r.at_s > since for r in load.records) >= 20,
        "the near site to serve a share",
    )


def wait_served_without_near(project, load):
    project.wait(lambda: project.members(HOT)[NEAR]["state"] == "dead", "the near site to be declared dead")
    assert project.share(HOT, NEAR) == 0
    since = load.elapsed_s
    project.wait(lambda: summarise(list(load.records), since).requests >= 90, "requests to go on")
    served = summarise(list(load.records), since).shares
    assert NEAR not in served
    assert served[HOT] < 1


@contextlib.contextmanager
def old_address_taken(project):
    """Docker hands out the lowest free address, so spare containers make the next one a new one."""
    spares = []

    def take(address):
        while not any(
            each["IPv4Address"].startswith(f"{address}/") for each in project.wan.attrs["Containers"].values()
        ):
            assert len(spares) < 5
            spares.append(project.engine.containers.create(project.base, ["sleep", "600"], network=project.wan.name))
            spares[-1].start()

    try:
        yield take
    finally:
        for spare in spares:
            spare.remove(force=True)


def test_the_built_in_load_makes_a_site_spill(project):
    def spilling():
        return any(0 < project.status(site)["actual_fractions"].get(site, 1) < 0.8 for site in SITES)

    project.wait(spilling, "the hot site to spill")
    assert {project.status(site)["routing"] for site in SITES} == {"adaptive"}
    for site in SITES:
        for service in (site, f"{site}-backend"):
            project.wait(lambda s=service: project[s].attrs["State"]["Health"]["Status"] == "healthy", service)


def test_a_second_service_is_reached_from_every_site_though_only_two_host_it(project):
    def sent_to(site):
        return project.status(site)["services"]["chat"]["actual_fractions"].keys()

    for site in SITES:
        assert project.wait(lambda site=site: sent_to(site), "the built-in load of chat") <= set(CHAT_SITES)
        services = project.status(site)["services"]
        assert {name: each["hosted"] for name, each in services.items()} == {
            "default": True,
            "chat": site in CHAT_SITES,
        }
        url = f"http://{project.address(site)}:8080"
        assert fetch(f"{url}/chat/", timeout=WAIT_S).json()["site"] in {f"{host}-chat" for host in CHAT_SITES}
        assert fetch(f"{url}/chatter", timeout=WAIT_S).json()["site"] in SITES


def test_the_daemons_measure_the_emulated_distances(project):
    def measured():
        members = project.members(HOT)
        wanted = zip(SITES, ROUND_TRIPS_MS[SITES.index(HOT)], strict=True)
        return all(0.9 * ms <= (members[site]["rtt_ms"] or 0) <= ms + 15 for site, ms in wanted)

    project.wait(measured, "round trips to match the table")


def test_the_page_and_the_service_are_published_on_localhost_only(project):
    ports = {port: bindings for port, bindings in project[HOT].ports.items() if bindings}
    assert {binding["HostIp"] for bindings in ports.values() for binding in bindings} == {"127.0.0.1"}
    assert b"<html" in fetch(f"http://127.0.0.1:{ports['9090/tcp'][0]['HostPort']}/").body
    assert fetch(f"http://127.0.0.1:{ports['8080/tcp'][0]['HostPort']}/").json()["site"] in SITES


@pytest.mark.parametrize("port", [7946, 7947])
def test_peer_ports_demand_a_certificate(project, port):
    outsider = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    outsider.check_hostname, outsider.verify_mode = False, ssl.CERT_NONE
    with outsider.wrap_socket(socket.create_connection((project.address(HOT), port), 10)) as connection:
        response = b""
        with contextlib.suppress(ssl.SSLError, ConnectionError):
            connection.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
            response = connection.recv(100)
    assert response == b""


def test_the_image_is_small_and_not_root(project):
    images = project.engine.images
    added = images.get(project.image).attrs["Size"] - images.get(project.base).attrs["Size"]
    print(f"the image adds {added / 1e6:.0f} MB to its base")
    assert added < MAX_ADDED_BYTES
    assert b"Uid:\t10001\t10001" in project[HOT].exec_run("cat /proc/1/status").output
    assert project[HOT].exec_run("nearload --help").exit_code == 0


def test_a_second_start_keeps_the_ca_and_the_keys(project):
    def secrets_of_hot():
        result = project[HOT].exec_run(["sha256sum", f"/etc/nearload/{HOT}/ca.pem", f"/etc/nearload/{HOT}/{HOT}.key"])
        assert result.exit_code == 0
        return result.output

    before = secrets_of_hot()
    project["setup"].start()
    assert project["setup"].wait()["StatusCode"] == 0
    assert secrets_of_hot() == before


def test_a_killed_site_comes_back_at_a_new_address(project, load):
    old = project.address(NEAR, "wan")
    with old_address_taken(project) as take:
        project[NEAR].kill()
        wait_served_without_near(project, load)
        take(old)
        project[NEAR].start()
        assert project.address(NEAR, "wan") != old
        wait_served_by_near(project, load)


def test_a_paused_site_is_passed_over_until_it_wakes(project, load):
    project[NEAR].pause()
    try:
        wait_served_without_near(project, load)
    finally:
        project[NEAR].unpause()
    wait_served_by_near(project, load)


def test_a_site_that_is_cut_off_serves_its_own_and_returns_at_a_new_address(project, load):
    old = project.address(NEAR, "wan")
    with old_address_taken(project) as take:
        project.wan.disconnect(project[NEAR])
        try:
            wait_served_without_near(project, load)
            assert fetch(f"http://{project.address(NEAR)}:8080/").json()["site"] == NEAR
            take(old)
        finally:
            project.wan.connect(project[NEAR], aliases=[f"{NEAR}.wan"])
        assert project.address(NEAR, "wan") != old
        wait_served_by_near(project, load)
        project.wait_joined()
