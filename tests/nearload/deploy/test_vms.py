"""`nearload deploy` on three hosts. The tests share them, and each but the last leaves a working cluster."""

import contextlib
import subprocess
import threading

import pytest

from nearload import certs
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import wait_until
from tests.nearload.deploy.fleet import Fleet, loaded

pytestmark = [pytest.mark.docker, pytest.mark.timeout(900)]

NAMES = A, B, C = "warsaw", "paris", "-São \"Paulo\" $(id) 'x'/%n"
CHAT_PORT = 3001


@pytest.fixture(scope="module")
def fleet(engine, supplies, tmp_path_factory):
    """After a first install that found one host unreachable, and a second that reached it.

    C runs HAProxy. B hosts a second service, to which A only sends.
    """
    with Fleet(engine, supplies, tmp_path_factory.mktemp("fleet"), NAMES) as fleet:
        fleet.change(sites={A: {"ssh": {"user": "root"}}, C: {"config": {"dataplane": {"kind": "haproxy"}}}})
        chat = {"prefix": "/chat/", "backend": {"urls": [f"http://127.0.0.1:{CHAT_PORT}"]}}
        fleet.change(config={"services": {"chat": chat}})
        fleet.change(sites={A: {"config": {"services": {"chat": {"backend": False}}}}})
        fleet.change(sites={C: {"config": {"services": {"chat": False}}}})
        fleet.hosts[B].sh("dpkg --remove python3-venv python3.11-venv")
        fleet.hosts[C].sh("systemctl stop ssh")
        fleet.first_run = fleet.deploy(status=1)
        fleet.hosts[C].sh("systemctl start ssh")
        fleet.second_run = fleet.deploy()
        for name, host in zip("abc", fleet, strict=True):
            host.start_backend(name)
        fleet.hosts[B].start_backend("chat", CHAT_PORT, work_ms=10)
        for host in fleet:
            host.wait_for_backend()
        fleet.hosts[B].wait_for_backend(CHAT_PORT)
        fleet.wait_joined()
        yield fleet


@pytest.fixture(scope="module")
def next_release(fleet):
    return fleet.next_release()


@contextlib.contextmanager
def spilling_from(host, *others):
    """Overloads `host` until it relays, with a light load at the others. No request may fail within the block."""
    with loaded({host.url(): 45, **{other.url(): 5 for other in others}}) as load:

        def relayed():
            return {record.site for record in list(load.records) if record.arrival.url == host.url()} - {"a", None}

        wait_until(relayed, 60, "requests to be relayed")
        yield


@contextlib.contextmanager
def watching_readiness(fleet):
    """Yields a set that collects each group of sites that were seen not ready at the same time."""
    seen, done = set(), threading.Event()

    def watch():
        while not done.wait(0.1):
            seen.add(frozenset(name for name, host in fleet.hosts.items() if not host.is_ready()))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
    finally:
        done.set()
        watcher.join()


def test_an_unreachable_host_does_not_stop_the_first_install(fleet):
    assert (fleet.first_run[A], fleet.first_run[B]) == ("installed", "installed")
    assert fleet.first_run[C].startswith("unreachable: ")
    assert [fleet.second_run[name] for name in NAMES] == ["unchanged", "unchanged", "installed"]
    assert [host.status()["name"] for host in fleet] == list(NAMES)


def test_haproxy_is_installed_and_steered_where_a_site_asks_for_it(fleet):
    assert [list(host.port_owners()) for host in fleet] == [["nearload.socket"]] * 2 + [["nearload-haproxy.service"]]
    host = fleet.hosts[C]
    assert host.status()["dataplane"] == "haproxy"
    wait_until(lambda: fetch(host.url()).headers["X-Site"] == "c", 60, "a response through HAProxy")
    assert not host.succeeds("systemctl is-enabled haproxy || systemctl is-active haproxy")
    assert not fleet.hosts[A].succeeds("which haproxy")


def test_a_service_is_reached_from_a_site_that_only_sends_and_its_backend_is_guarded(fleet):
    wait_until(lambda: fetch(fleet.hosts[A].url("/chat/")).headers["X-Site"] == "chat", 60, "a response from chat")
    assert [fleet.hosts[name].status()["services"]["chat"]["hosted"] for name in (A, B)] == [False, True]
    nowhere = {"services": {"chat": {"backend": {"urls": ["unix:/run/absent.sock"]}}}}
    before = fleet.hosts[B].process()
    assert "for the service chat accepts" in fleet.deploy(f"--only={B}", status=1, config=nowhere)[B]
    assert fleet.hosts[B].process() == before


def test_the_daemon_is_confined_and_its_secrets_are_private(fleet):
    host = fleet.hosts[B]
    pid = host.sh("systemctl show --property MainPID --value nearload")
    assert host.sh(f"stat -c %U /proc/{pid}") == "nearload"
    status = host.sh(f"cat /proc/{pid}/status")
    assert "NoNewPrivs:\t1" in status and "CapBnd:\t0000000000000400" in status
    mounts = {words[4]: words[5][:2] for words in map(str.split, host.sh(f"cat /proc/{pid}/mountinfo").splitlines())}
    assert (mounts["/"], mounts["/opt"], mounts["/var/log/nearload"]) == ("ro", "ro", "rw")
    host.sh("systemd-analyze security --threshold=20 nearload && systemctl is-enabled nearload")
    assert host.sh("cd /etc/nearload; stat -c '%a %U %G' nearload.toml tls/paris.key").splitlines() == [
        "640 root nearload",
        "600 nearload nearload",
    ]
    assert host.sh("ls /var/tmp | grep nearload-deploy || true") == ""
    assert [path.name for path in (fleet.folder / "certs").glob("*.key")] == ["ca.key"]


def test_a_second_run_changes_nothing(fleet):
    before = [host.state() for host in fleet]
    outcomes = fleet.deploy()
    assert [outcomes[name] for name in NAMES] == ["unchanged"] * 3
    assert [host.state() for host in fleet] == before


def test_a_lost_ca_folder_is_not_replaced_by_accident(fleet):
    assert "restore that folder" in fleet.deploy(status=1, certs="elsewhere")[None]
    assert not (fleet.folder / "elsewhere").exists()


def test_a_changed_host_key_is_refused(fleet):
    known = (fleet.folder / "known_hosts").read_text().splitlines()
    other_key = next(line for line in known if not line.startswith(f"{fleet.hosts[B].address} ")).split(" ", 1)[1]
    (fleet.folder / "wrong_hosts").write_text(f"@cert-authority * {other_key}\n{fleet.hosts[B].address} {other_key}\n")
    assert "does not match" in fleet.deploy(f"--only={B}", status=1, ssh={"known_hosts": "wrong_hosts"})[B]


def test_a_config_that_one_host_refuses_restarts_no_site(fleet):
    before = [host.process() for host in fleet]
    wrong = {C: {"config": {"listen_tls": {"cert": "absent.pem", "key": "absent.key"}}}}
    outcomes = fleet.deploy(status=1, config={"log_level": "warning"}, sites=wrong)
    assert "absent" in outcomes[C] and outcomes[A].startswith("not upgraded")
    assert [host.process() for host in fleet] == before


def test_a_site_that_restarts_but_loses_its_peers_is_rolled_back(fleet):
    outcomes = fleet.deploy(f"--only={B}", status=1, ready_timeout_s=12, config={"cluster": "misspelt"})
    assert "reaches no peer" in outcomes[B] and "rolled back" in outcomes[B]
    assert fleet.hosts[B].status()["cluster"] == "nearload"
    fleet.wait_joined()


def test_a_site_in_maintenance_is_left_there(fleet):
    host = fleet.hosts[B]
    host.sh("nearload drain --config /etc/nearload/nearload.toml")
    assert "drained" in fleet.deploy(f"--only={B}", status=1, config={"log_level": "warning"})[B]
    assert not host.is_ready()
    host.sh("nearload drain --config /etc/nearload/nearload.toml --undo")
    assert host.is_ready()


def test_a_failed_upgrade_stops_and_rolls_every_site_back(fleet, next_release):
    releases, untouched = [host.release() for host in fleet], fleet.hosts[C].process()
    fleet.hosts[B].sh("touch /etc/marked")
    with loaded({host.url(): 5 for host in fleet}), watching_readiness(fleet) as seen:
        outcomes = fleet.deploy(status=1, package=next_release)
    fleet.hosts[B].sh("rm /etc/marked")
    assert outcomes[A].startswith("rolled back") and outcomes[C].startswith("not upgraded")
    assert outcomes[B].startswith("failed: the daemon exited; rolled back")
    assert "this release does not run here" in outcomes[None]
    assert seen == {frozenset(), frozenset({A}), frozenset({B})}
    assert [host.release() for host in fleet] == releases
    assert fleet.hosts[C].process() == untouched
    fleet.wait_joined()


def test_an_upgrade_goes_host_by_host_and_loses_no_request(fleet, next_release):
    old, port_owners = fleet.hosts[A].release(), [host.port_owners() for host in fleet]
    with spilling_from(*fleet), watching_readiness(fleet) as seen:
        outcomes = fleet.deploy(f"--only={B}", f"--only={C}", package=next_release)
    assert (outcomes[B], outcomes[C]) == ("upgraded (release)", "upgraded (release)")
    assert seen == {frozenset(), frozenset({B}), frozenset({C})}
    assert fleet.hosts[A].release() == old != fleet.hosts[B].release()

    # The last host finishes its own switch, though the deployment is killed as soon as it is drained.
    fleet.change(package=next_release)
    rates = {fleet.hosts[A].url(): 20, fleet.hosts[A].url("/chat/"): 5}
    with loaded(rates), subprocess.Popen(fleet.command(), stdout=subprocess.DEVNULL) as deployment:
        wait_until(lambda: not fleet.hosts[A].is_ready(), 180, "the drain")
        deployment.kill()
        wait_until(lambda: fleet.hosts[A].succeeds("flock --nonblock /opt/nearload true"), 90, interval=0.5)
    assert fleet.hosts[A].is_ready() and fleet.hosts[A].release() == fleet.hosts[B].release()
    assert [host.port_owners() for host in fleet] == port_owners
    fleet.wait_joined()


def test_the_ca_is_replaced_under_traffic_without_a_restart(fleet):
    folder, before = fleet.folder / "certs", [host.process() for host in fleet]
    with spilling_from(*fleet):
        certs.rotate_ca(folder)
        assert fleet.deploy(f"--only={A}")[A] == "updated (CA)"
        outcomes = fleet.deploy()
        assert (outcomes[A], outcomes[B]) == ("updated (certificate)", "updated (CA, certificate)")
        assert certs.not_yet_renewed(folder) == []
        certs.retire_old_cas(folder)
        assert fleet.deploy()[C] == "updated (CA)"
    assert [host.process() for host in fleet] == before
    assert {host.sh("cat /etc/nearload/tls/ca.pem") for host in fleet} == {(folder / "ca.pem").read_text().strip()}
    fleet.wait_joined()
    wait_until(lambda: not any("reload" in text for text in fleet.hosts[C].status()["warnings"]), 30, "HAProxy's CAs")


def test_uninstall_removes_only_what_was_deployed(fleet):
    fleet.hosts[A].sh("echo mine >/etc/nearload/own.pem")
    outcomes = fleet.deploy("--uninstall", "--yes")
    assert [outcomes[name] for name in NAMES] == ["removed"] * 3
    assert fleet.hosts[A].sh("ls /etc/nearload; rm -r /etc/nearload") == "own.pem"
    for host in fleet:
        assert host.sh("find /etc /opt /usr/local -name '*nearload*'") == ""
        assert not host.succeeds("getent passwd nearload || getent group nearload")
        assert not host.is_ready() and host.port_owners() == {}
    assert fleet.deploy("--uninstall", "--yes")[B] == "absent"
