"""What `nearload deploy` derives from an inventory before it reaches a host: configs, units and the wheel."""

import io
import subprocess
import tomllib
import zipfile

import pytest

from nearload.deploy.inventory import SEEDS, load_inventory
from nearload.deploy.release import PACKAGES, WheelBundle, load_release, own_wheel, wanted_version
from nearload.lab.rig.ports import Ports
from nearload.lab.rig.processes import NEARLOAD
from node.config import Config
from node.errors import UserError
from tests.nearload.deploy.images import ROOT

BACKEND = 'config.backend.urls = ["http://127.0.0.1:3000"]\n'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "inventory.toml").write_text(text)
        return load_inventory(tmp_path / "inventory.toml")

    return load


def config_of(inventory, name):
    return Config.model_validate(tomllib.loads(inventory.config_text(name, "t" * 16)))


def version_of(inventory):
    return wanted_version(inventory, "a", load_release(inventory), "t" * 16)


def test_the_example_gives_each_site_its_own_config():
    inventory = load_inventory(ROOT / "deploy/inventory.toml")
    paris, virginia = config_of(inventory, "paris"), config_of(inventory, "virginia")
    assert list(map(str, paris.join)) == ["warsaw.example:7946", "virginia.example:7946"]
    assert (paris.backend.concurrency, virginia.backend.concurrency) == (16, None)
    assert paris.backend.urls == virginia.backend.urls
    assert paris.admin_listen.is_loopback
    assert paris.routing == virginia.routing == "adaptive"
    assert [inventory.ssh_of(name).user for name in ("paris", "virginia")] == ["admin", "ubuntu"]
    assert inventory.certs == ROOT / "deploy/certs"


def test_peers_dial_the_port_that_a_site_listens_on(load, tmp_path):
    inventory = load(
        BACKEND + '[sites]\na = {host = "2001:db8::1"}\nb = {host = "b", config = {peer_listen = "0.0.0.0:7000"}}'
    )
    a, b = config_of(inventory, "a"), config_of(inventory, "b")
    assert (str(a.join[0]), str(b.join[0]), str(a.peer_listen)) == ("b:7000", "[2001:db8::1]:7946", "[::]:7946")
    assert inventory.certs == tmp_path / "certs"


def test_a_site_added_at_the_end_restarts_no_other(load):
    text = BACKEND + "".join(f'sites.s{number}.host = "h{number}"\n' for number in range(SEEDS))
    before, after = load(text), load(text + 'sites.new.host = "new"')
    assert all(config_of(before, name) == config_of(after, name) for name in before.sites)


def test_systemd_waits_longer_than_the_daemon_drains(load):
    inventory = load(BACKEND + 'config.timeouts.drain_s = 300\nsites.a.host = "a"')
    assert "TimeoutStopSec=315\n" in version_of(inventory)["unit"]


@pytest.mark.parametrize(
    ("settings", "port_owner"),
    [
        ('listen = "[::]:443"', "nearload.socket"),
        ('listen = "a.example:80"', ""),
        ('dataplane.kind = "haproxy"', "nearload-haproxy.service"),
        ('dataplane = {kind = "haproxy", socket = "/run/own.sock"}', ""),
        ('dataplane = {kind = "haproxy", instances = [{socket = "/run/own.sock"}]}', ""),
    ],
)
def test_systemd_holds_the_port_unless_it_has_a_name_or_the_operators_haproxy(load, settings, port_owner):
    version = version_of(load(BACKEND + f'config.{settings}\nsites.a.host = "a"'))
    assert f"Wants=network-online.target {port_owner}".strip() in version["unit"].splitlines()
    assert ("ListenStream=[::]:443\n" in version["socket"]) == bool(version["socket"]) == port_owner.endswith("socket")
    assert bool(version["haproxy_unit"]) == ("/run/nearload-haproxy/" in version["config"]) == ("haproxy" in port_owner)


def test_a_package_of_version_0_1_gets_a_unit_that_it_can_run_under(load):
    wheel = io.BytesIO()
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("node/daemon.py", "")
    inventory = load(BACKEND + 'sites.a.host = "a"')
    old = wanted_version(
        inventory, "a", WheelBundle("nearload-0.1.0-py3-none-any.whl", wheel.getvalue(), (), None), "t"
    )
    assert "Type=exec\n" in old["unit"] and old["socket"] == ""
    assert "Type=notify\n" in version_of(inventory)["unit"]


def test_a_site_can_add_or_take_away_a_service_or_its_backend(load):
    inventory = load(
        BACKEND
        + """
        config.services.chat = {hosts = ["chat.example"], backend.urls = ["http://127.0.0.1:8000"]}
        config.services.search.prefix = "/search/"
        sites.full = {host = "a", config.services.search.backend.urls = ["unix:/run/search.sock"]}
        sites.edge = {host = "b", config = {backend = false, services.chat.backend = false}}
        sites.plain = {host = "c", config.services = {chat = false, search = false}}
        """
    )
    hosted = {
        name: {service: bool(each.backend.urls) for service, each in config_of(inventory, name).by_service().items()}
        for name in inventory.sites
    }
    assert hosted == {
        "full": {"default": True, "chat": True, "search": True},
        "edge": {"default": False, "chat": False, "search": False},
        "plain": {"default": True},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "sites is missing"),
        ('sites.a.hots = "a"', "did you mean host"),
        ('sites.a.host = "root@a"', r"sites\.a\.host: .* go in \[ssh\]"),
        ('sites.a.host = "a:22"', r"go in \[ssh\]"),
        ('sites.a.host = "-oProxyCommand"', "not a host name"),
        ('sites.a.host = "a"\nsites.b.host = "A"', "same host"),
        ('sites.a = {host = "a", config.services.chat = true}', r"services\.chat.*site 'a'"),
        ('sites.a = {host = "a", config.services = 1, config.dataplane = 1}', r"dataplane.*services.*site 'a'"),
        ('sites.a.host = "a"\nconfig.name = "x"', "leave out name"),
        ('sites.a = {host = "a", config = {rooting = "adaptive"}}', r"did you mean routing.*site 'a'"),
        ('sites.a = {host = "a", config = {peer_listen = 7946}}', "site 'a': peer_listen"),
    ],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(UserError, match=message):
        load(BACKEND + text)


def test_the_running_nearload_is_packed_whole_and_the_same_each_time():
    name, wheel = own_wheel()
    assert own_wheel() == (name, wheel)
    members = zipfile.ZipFile(io.BytesIO(wheel)).namelist()
    assert {"nearload/deploy/units/nearload.service", "node/admin/page/index.html"} <= set(members)
    assert not any(member.endswith(".pyc") for member in members)
    built = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert sorted(built["packages"]) == sorted(PACKAGES)


@pytest.mark.parametrize("solvers", [False, True])
def test_the_solvers_are_installed_on_request(load, tmp_path, solvers):
    for name in ("numpy", "scipy"):
        (tmp_path / f"{name}-2-py3-none-any.whl").touch()
    release = load_release(load(BACKEND + f'sites.a.host = "a"\nwheels = "."\nsolvers = {str(solvers).lower()}'))
    needs = " ".join(release.requirements)
    assert ("numpy" in needs, "scipy" in needs, "pyinfra" in needs) == (True, solvers, False)
    assert len(release.dependencies) == 1 + solvers


def test_a_bad_package_is_named(load, tmp_path):
    text, wheel = BACKEND + 'sites.a.host = "a"\n', "nearload-1-py3-none-any.whl"
    with pytest.raises(UserError, match="cannot read"):
        load_release(load(text + f'package = "{wheel}"'))
    (tmp_path / wheel).write_text("text")
    with pytest.raises(UserError, match="is not a wheel"):
        load_release(load(text + f'package = "{wheel}"'))
    with pytest.raises(UserError, match="holds no wheel"):
        load_release(load(text + 'wheels = "."'))


def test_with_no_host_reachable_nothing_is_made(load, tmp_path):
    pytest.importorskip("pyinfra")
    with Ports() as ports:
        load(BACKEND + f'ssh.known_hosts = "known"\nsites.a = {{host = "127.0.0.1", ssh.port = {ports.take()}}}')
        result = subprocess.run([*NEARLOAD, "deploy", tmp_path / "inventory.toml"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, "")
    assert "a: unreachable: " in result.stdout
    assert not (tmp_path / "certs").exists()
