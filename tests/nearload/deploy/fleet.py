"""Hosts for the tests of `nearload deploy`: containers that stand in for VMs, each with systemd and sshd."""

import io
import os
import secrets
import subprocess
import zipfile
from contextlib import ExitStack, contextmanager

from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from nearload.deploy.release import own_wheel
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import NEARLOAD, wait_until
from nearload.lab.rig.toml_text import to_toml
from nearload.lab.traffic.load import Load, Phase, schedule
from node.config.files import merged

# systemd gets a writable view of the container's own control group, and nothing of the host's.
BOOT = """
rm -f /etc/ssh/ssh_host_* && ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
useradd --create-home admin && echo 'admin ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/admin
for home in /root /home/admin; do mkdir -p $home/.ssh && echo "$PUBLIC_KEY" >$home/.ssh/authorized_keys; done
systemctl mask getty.target systemd-binfmt systemd-modules-load systemd-sysctl systemd-pstore timers.target
mount -t cgroup2 none /sys/fs/cgroup || mount -o remount,rw /sys/fs/cgroup
exec /lib/systemd/systemd
"""
# Appended to nearload/__init__.py, this makes a release that passes `nearload check` but does not start.
CRASH_WHERE_MARKED = b"""
import os, sys
if sys.argv[1:3] == ["run", "--config"] and os.path.exists("/etc/marked"):
    sys.exit("this release does not run here")
"""


@contextmanager
def loaded(rates, **options):
    """Sends requests at these rates a second, by URL, throughout the block, and asserts that none fails."""
    with Load(schedule([Phase(800, rates)], poisson=False, **options)) as load:
        wait_until(lambda: len(load.records) >= len(rates), 60, "the first responses")
        yield load
        assert not load.done
        failed = [(round(r.at_s, 1), r.arrival.url, r.error or r.status) for r in load.stop() if not r.ok]
        assert not failed, f"{len(failed)} of {len(load.records)} requests failed: {failed[:20]}"


class Host:
    """One container, and what the tests ask of it."""

    def __init__(self, container):
        container.reload()
        self.container = container
        (network,) = container.attrs["NetworkSettings"]["Networks"].values()
        self.address = network["IPAddress"]

    def succeeds(self, script):
        return self.container.exec_run(["sh", "-ec", script]).exit_code == 0

    def sh(self, script):
        result = self.container.exec_run(["sh", "-ec", script])
        assert result.exit_code == 0, result.output.decode()
        return result.output.decode().strip()

    def url(self, path="/", port=80):
        return f"http://{self.address}:{port}{path}"

    def start_backend(self, name, port=3000, work_ms=100):
        options = f"--name {name} --listen 127.0.0.1:{port} --work-ms {work_ms}"
        self.sh(f"systemd-run --unit backend-{port} nearload backend {options}")

    def wait_for_backend(self, port=3000):
        wait_until(lambda: "serving on" in self.sh(f"journalctl --unit backend-{port}"), 60, interval=0.5)

    def port_owners(self):
        """The active units among those that can own the users' port, each with its invocation id."""
        units = ("nearload.socket", "nearload-haproxy.service")
        return {unit: self.process(unit) for unit in units if self.succeeds(f"systemctl is-active {unit}")}

    def status(self):
        return fetch(f"http://{self.address}:9090/status").json()

    def is_ready(self):
        try:
            return fetch(f"http://{self.address}:9090/readyz").status == 200
        except OSError:
            return False

    def process(self, unit="nearload"):
        """The unit's invocation id, which changes whenever it restarts."""
        return self.sh(f"systemctl show --property InvocationID --value {unit}")

    def release(self):
        return self.sh("readlink /opt/nearload/current")

    def state(self):
        """The running process, and every file of the deployment with its times and modes."""
        folders = "/opt/nearload /etc/nearload /etc/systemd/system /usr/local/bin /etc/passwd"
        return self.process(), self.sh(f"find {folders} -printf '%p %C@ %m %u %g\\n' | sort | sha256sum")


class Fleet:
    """One host for each site name, on a private network, and the inventory that `deploy` runs on."""

    def __init__(self, engine, supplies, folder, names):
        self.folder, self._engine, self._supplies, self._names = folder, engine, supplies, names

    def __enter__(self):
        key = ed25519.Ed25519PrivateKey.generate()
        (self.folder / "id").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
        public = key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
        with ExitStack() as stack:
            network = self._engine.networks.create(f"nearloadtest{secrets.token_hex(4)}", internal=True)
            stack.callback(network.remove)
            self.hosts = {name: self._boot(stack, network, public) for name in self._names}
            for host in self:
                wait_until(lambda host=host: host.succeeds("systemctl is-active ssh"), 90, "sshd", interval=0.5)
            self._stack = stack.pop_all()
        self.inventory = {
            "wheels": self._supplies.wheels,
            "ssh": {"user": "admin", "key": "id", "known_hosts": "known_hosts", "timeout_s": 30},
            "config": {
                "listen": "0.0.0.0:80",
                "admin_listen": "0.0.0.0:9090",
                "backend": {"urls": ["http://127.0.0.1:3000"], "concurrency": 4},
            },
            "sites": {name: {"host": host.address} for name, host in self.hosts.items()},
        }
        return self

    def __exit__(self, *_):
        self._stack.close()

    def __iter__(self):
        return iter(self.hosts.values())

    def _boot(self, stack, network, public_key):
        container = self._engine.containers.create(
            self._supplies.base,
            ["sh", "-ec", BOOT],
            environment={"container": "docker", "PUBLIC_KEY": public_key},
            network=network.name,
            dns=["127.0.0.1"],
            cap_add=["SYS_ADMIN"],
            cgroupns="private",
            security_opt=["apparmor=unconfined"],
            # Unpacking a venv is several times faster here than on an overlay.
            tmpfs={"/run": "", "/run/lock": "", "/opt": "exec,mode=755"},
        )
        stack.callback(container.remove, force=True)
        container.start()
        return Host(container)

    def next_release(self):
        """A wheel that differs from today's, and crashes on a host that has /etc/marked."""
        name, wheel = own_wheel()
        with zipfile.ZipFile(io.BytesIO(wheel)) as old, zipfile.ZipFile(self.folder / name, "w") as new:
            for member in old.namelist():
                new.writestr(member, old.read(member) + CRASH_WHERE_MARKED * (member == "nearload/__init__.py"))
        return name

    def change(self, **changes):
        """Changes the inventory for all later runs."""
        self.inventory = merged(self.inventory, changes)

    def command(self, *options, **changes):
        """Writes the inventory, with `changes` for this run alone, and returns the command that deploys it."""
        (self.folder / "inventory.toml").write_text(to_toml(merged(self.inventory, changes)), encoding="utf-8")
        return [*NEARLOAD, "deploy", self.folder / "inventory.toml", *options]

    def deploy(self, *options, status=0, by=None, **changes):
        """Runs the command, and returns each site's outcome by name, with the whole output under None.

        `status` is the expected exit status. `by` is an earlier release, whose command is run in place of today's.
        """
        env = os.environ | (by.env if by else {})
        result = subprocess.run(self.command(*options, **changes), capture_output=True, text=True, env=env)
        assert result.returncode == status, result.stdout + result.stderr
        assert "Traceback" not in result.stderr
        lines = result.stdout.rpartition("\n\n")[2].splitlines()
        outcomes = {
            name: line[len(name) + 2 :] for name in self.hosts for line in lines if line.startswith(f"{name}: ")
        }
        print(result.stdout, result.stderr)
        return outcomes | {None: result.stdout + result.stderr}

    def wait_joined(self):
        def joined(host):
            members = host.status()["members"]
            return sum(member["state"] == "alive" and member["rtt_ms"] is not None for member in members) == 3

        wait_until(lambda: all(map(joined, self)), 60, "the sites to find each other", interval=0.3)
