"""`nearload init`: the config that it writes loads, and bad options write nothing."""

import re
from pathlib import Path

import pytest

from nearload import certs
from nearload.cli.init import command as init
from node.config import load_config
from node.daemon import make_plane
from node.errors import UserError
from node.tls.credentials import Credentials

FILE = Path("nearload.toml")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_default_stays_on_loopback_with_a_private_token():
    init("warsaw")
    config = load_config(FILE)
    assert config.peer_listen.is_loopback and config.listen.is_loopback and config.tls is None
    assert FILE.stat().st_mode & 0o777 == 0o600
    init("warsaw", force=True)
    assert load_config(FILE).admin_token != config.admin_token


def test_it_writes_adaptive_and_an_absent_key_means_fractions():
    init("warsaw")
    assert load_config(FILE).routing == "adaptive"
    FILE.write_text(FILE.read_text().replace('routing = "adaptive"', ""))
    assert load_config(FILE).routing == "fractions"


def test_a_site_for_haproxy_gets_what_haproxy_can_honour():
    init("warsaw", haproxy_socket=Path("/run/haproxy/admin.sock"))
    config = load_config(FILE)
    make_plane(config, None)
    assert (config.routing, config.dataplane.kind) == ("adaptive", "haproxy")
    assert config.dataplane.socket == Path("/run/haproxy/admin.sock")


def test_every_commented_setting_works_when_uncommented():
    init("warsaw")
    FILE.write_text(re.sub(r"^# (?=\[|[\w.]+ = )", "", FILE.read_text(), flags=re.MULTILINE))
    config = load_config(FILE)
    assert config.tls and config.peer_advertise and config.backend.concurrency and config.backend.health.path
    assert config.services["chat"].hosts and config.services["chat"].backend.urls


@pytest.mark.parametrize(("host", "bound"), [("a.example", "0.0.0.0"), ("2001:db8::1", "::"), ("[2001:db8::1]", "::")])
def test_a_public_site_finds_the_files_of_nearload_certs(host, bound):
    name = 'São "Paulo" \\ # x'
    init(name, advertise=host, join=["b.example:7946"], config=Path("etc/site.toml"))
    certs.make_ca(Path("certs"))
    certs.issue(Path("certs"), name)
    config = load_config(Path("etc/site.toml"))
    assert (config.name, config.peer_listen.host, config.relay_advertise.host) == (name, bound, host.strip("[]"))
    assert Credentials(config.tls, name).expires_at > 0


def test_an_existing_file_is_kept():
    FILE.write_text("mine")
    with pytest.raises(UserError, match="--force"):
        init("warsaw")
    assert FILE.read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": ["localhost:3000"]}, r"backend\.urls"),
        ({"advertise": "a.example:7946"}, "without a port"),
        ({"advertise": "10.0.0.1:7946"}, "without a port"),
        ({"advertise": "0.0.0.0"}, "wildcard"),
        ({"join": ["b.example"]}, "join"),
        ({"concurrency": 0}, "concurrency"),
        ({"cluster": "a\nb"}, "printable"),
        ({"haproxy_socket": Path("/a\nb")}, "printable"),
        ({"haproxy_socket": Path("/" + "long" * 30)}, r"dataplane\.socket"),
    ],
)
def test_a_bad_option_writes_nothing(options, message):
    with pytest.raises(UserError, match=message):
        init("warsaw", **options)
    assert not FILE.exists()
