"""`nearload deploy` on one host, from version 0.1 on. Each test starts where the one before it ended."""

import pytest

from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from nearload.lab.rig.releases import FIRST_RELEASE, RevisionMissing, unpack
from tests.nearload.deploy.fleet import Fleet, loaded

pytestmark = [pytest.mark.docker, pytest.mark.timeout(900)]

SITE, SOCKET, HAPROXY = "alone", "nearload.socket", "nearload-haproxy.service"
BACKEND_PORT, NEW_PORT = 3000, 8080
# A site without peers is ready only with a backend, so this one starts as soon as there is a nearload to run it.
BACKEND = "systemd-run sh -c 'until nearload backend --workers 0 --work-ms 1; do sleep 0.2; done'"


@pytest.fixture(scope="module")
def fleet(engine, supplies, tmp_path_factory):
    folder = tmp_path_factory.mktemp("host")
    try:
        first = unpack(FIRST_RELEASE, folder)
    except RevisionMissing as error:
        pytest.skip(str(error))
    with Fleet(engine, supplies, folder, [SITE]) as fleet:
        fleet.hosts[SITE].sh(BACKEND)
        fleet.change(drain_timeout_s=0)  # there is no peer to tell
        assert fleet.deploy(by=first)[SITE] == "installed"
        fleet.change(package=fleet.next_release())
        yield fleet


@pytest.fixture
def host(fleet):
    return fleet.hosts[SITE]


def serves(host, port):
    try:
        return fetch(host.url(port=port)).status == 200
    except ConnectionRefusedError:
        return False


def test_a_failed_upgrade_gives_the_port_back_to_version_0_1(fleet, host):
    before = host.release(), host.sh("cat /etc/systemd/system/nearload*")
    host.sh("touch /etc/marked")
    outcome = fleet.deploy(status=1)[SITE]
    host.sh("rm /etc/marked")
    assert outcome.startswith("failed: the daemon exited; rolled back")
    assert (host.release(), host.sh("cat /etc/systemd/system/nearload*")) == before
    assert serves(host, 80) and host.port_owners() == {}


def test_after_the_upgrade_from_version_0_1_no_restart_refuses_a_connection(fleet, host):
    assert fleet.deploy()[SITE] == "upgraded (release, unit, socket)"
    with loaded({host.url(): 20}):
        host.sh("systemctl restart nearload")
    assert list(host.port_owners()) == [SOCKET]


def test_the_venv_is_rebuilt_when_the_hosts_python_has_another_version(fleet, host):
    # What Python 3.11 finds in venvs that 3.10 made.
    host.sh("for lib in /opt/nearload/releases/*/lib; do mv $lib/python3.11 $lib/python3.10; done")
    assert not host.succeeds("nearload --version")
    before = host.process()
    assert fleet.deploy()[SITE] == "upgraded (venv)"
    assert host.succeeds("nearload --version") and host.process() != before and serves(host, 80)


def test_a_port_that_is_taken_is_rolled_back_and_a_free_one_is_moved_to(fleet, host):
    outcome = fleet.deploy(status=1, config={"listen": f"0.0.0.0:{BACKEND_PORT}"})
    cause = f"cannot listen on 0.0.0.0:{BACKEND_PORT}: Address already in use"
    assert outcome[SITE].startswith(f"failed: {SOCKET} did not start: {cause}; rolled back")
    assert serves(host, 80)
    fleet.change(config={"listen": f"[::]:{NEW_PORT}"})
    assert fleet.deploy()[SITE] == "upgraded (config, socket)"
    assert serves(host, NEW_PORT) and not serves(host, 80)
    assert not any("systemd" in warning for warning in host.status()["warnings"])


def test_the_port_goes_to_haproxy(fleet, host):
    fleet.change(config={"dataplane": {"kind": "haproxy"}})
    assert fleet.deploy()[SITE] == "upgraded (config, unit, socket, haproxy, haproxy unit)"
    assert list(host.port_owners()) == [HAPROXY] and serves(host, NEW_PORT)


def test_haproxy_checks_a_configuration_first_and_reloads_without_a_failed_request(fleet, host):
    port_owners, process = host.port_owners(), host.process()
    with loaded({host.url(port=NEW_PORT): 20}):
        outcome = fleet.deploy(status=1, config={"dataplane": {"user": "absent"}})
        assert outcome[SITE].startswith("failed: haproxy -c") and "absent" in outcome[None]
        assert host.process() == process
        fleet.change(config={"timeouts": {"idle_s": 77}})
        assert fleet.deploy()[SITE] == "upgraded (config, haproxy)"
    assert host.port_owners() == port_owners
    assert not any("outdated" in warning for warning in host.status()["warnings"])


def test_a_reload_that_haproxy_fails_is_rolled_back(fleet, host):
    before = host.sh("cat /etc/nearload/haproxy.cfg")
    outcome = fleet.deploy(status=1, ready_timeout_s=8, config={"listen": f"0.0.0.0:{BACKEND_PORT}"})[SITE]
    assert outcome.startswith("failed: HAProxy did not take its new configuration in 8 s; rolled back")
    assert host.sh("cat /etc/nearload/haproxy.cfg") == before
    wait_until(lambda: serves(host, NEW_PORT))


def test_the_port_comes_back_from_haproxy(fleet, host):
    assert fleet.deploy(config={"dataplane": {"kind": "builtin"}})[SITE].startswith("upgraded")
    assert list(host.port_owners()) == [SOCKET] and serves(host, NEW_PORT)
    assert host.sh("find /etc/nearload /etc/systemd/system -name 'haproxy.cfg' -o -name 'nearload-*'") == ""
