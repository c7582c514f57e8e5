"""`nearload haproxy-config`, and the settings that are refused."""

import subprocess

import pytest
from pydantic import BaseModel

from nearload import certs
from nearload.cli import haproxy_config
from nearload.lab.rig.processes import NEARLOAD
from nearload.lab.rig.toml_text import to_toml
from node.config import Config, load_config
from node.config.files import merged
from node.dataplane.haproxy import check_supported, support
from node.errors import UserError
from tests.node.dataplane.haproxy.rig import ODD_NAME, PROGRAM, self_signed

MINIMAL = {
    "name": ODD_NAME,
    "backend": {"urls": ["http://localhost:3000", "http://[::1]:3000"]},
    "dataplane": {"kind": "haproxy", "socket": "/run/haproxy/admin.sock"},
}
PAIR = {"cert": "/w.pem", "key": "/w.key"}


def write(folder, changes):
    path = folder / "site.toml"
    path.write_text(to_toml(merged(MINIMAL, changes)))
    return path


def nearload(*arguments):
    return subprocess.run([*NEARLOAD, *map(str, arguments)], capture_output=True, text=True, timeout=60)


def test_the_printed_configuration_passes_haproxys_check_without_a_warning(folder):
    keys = folder / "a b'#\"é"
    certs.make_ca(keys)
    web = dict(zip(("cert", "key"), map(str, self_signed(folder, "web")), strict=True))
    many = [f"{ODD_NAME}{number}" for number in range(1000)]
    changes = {
        "tls": certs.issue(keys, ODD_NAME).model_dump(),
        "listen": "[::1]:8080",
        "trust": {"serve_allow": many, "banned": many[:100]},
        "routes": [{"prefix": "/%00'#", "methods": [f"M'#{number}" for number in range(100)], "local": True}],
        "listen_tls": web | {"others": [web] * support.MAX_OTHER_CERTIFICATES},
        "affinity": {"key": "cookie:a'b$#"},
        "services": {
            "s-": {"hosts": ["[::1]", "*.example"], "prefix": "/'%00$", "affinity": False},
            "g": {"prefix": "/g", "backend": {"urls": ["unix:/run/a '#.sock"], "protocol": "http2"}},
        },
        "dataplane": {"user": "daemon", "socket_group": "daemon", "threads": 2},
    }
    printed = nearload("haproxy-config", "--config", write(folder, changes))
    assert printed.returncode == 0
    assert "linked" in printed.stderr
    (folder / "haproxy.cfg").write_text(printed.stdout)
    checked = subprocess.run([PROGRAM, "-c", "-dW", "-f", folder / "haproxy.cfg"], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr


def test_one_of_several_instances_must_be_chosen(folder, capsys):
    instances = [{"socket": "/run/1.sock"}, {"socket": "/run/2.sock", "listen": "127.0.0.2:80"}]
    path = write(folder, {"dataplane": {"socket": None, "instances": instances}})
    with pytest.raises(UserError, match="--instance, from 1 to 2"):
        haproxy_config.command(path)
    haproxy_config.command(path, 2)
    text = capsys.readouterr().out
    assert "bind 127.0.0.2:80\n" in text
    assert "stats socket unix@/run/2.sock " in text


def test_the_daemon_refuses_to_start_and_names_every_setting(folder):
    refused = nearload("run", "--config", write(folder, {"server_timing": True, "replicas": 2}))
    assert refused.returncode == 1
    (line,) = refused.stderr.splitlines()
    assert "server_timing" in line
    assert "replicas" in line


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("routes.cost", {"routes": [{"prefix": "/a"}, {"cost": 2}]}),
        ("cost_header", {"cost_header": "X-Cost", "trusted_proxies": ["::1"]}),
        ("server_timing", {"server_timing": True}),
        ("access_log", {"access_log": "log"}),
        ("limits.replay_bytes", {"limits": {"replay_bytes": 65_536}}),
        ("limits.retry_budget", {"limits": {"retry_budget": 0.1}}),
        ("backend.urls", {"backend": {"urls": ["https://127.0.0.1"]}}),
        ("services.s.backend.urls", {"services": {"s": {"prefix": "/s", "backend": {"urls": ["unix:/a,b"]}}}}),
        ("services.replicas", {"services": {"s": {"prefix": "/s", "replicas": 2}}}),
        ("limits.resets_per_s", {"limits": {"resets_per_s": 10}}),
        ("listen_tls.others", {"listen_tls": PAIR | {"others": [PAIR] * (support.MAX_OTHER_CERTIFICATES + 1)}}),
        ("backend.ca", {"backend": {"ca": "$HOME/ca.pem"}}),
        ("dataplane.socket", {"dataplane": {"socket": "/" + "x" * 100}}),
        ("dataplane.socket", {"dataplane": {"socket": "/a\nb"}}),
        ("relay_listen", {"dataplane": {"socket": None, "instances": [{"socket": "/a", "relay_listen": "0.0.0.0:1"}]}}),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused_by_name(folder, key, changes):
    with pytest.raises(UserError, match=key):
        check_supported(load_config(write(folder, changes)))


def test_values_that_say_what_haproxy_does_anyway_pass(folder):
    changes = {"routing": "fractions", "replicas": 1, "server_timing": False, "routes": [{"cost": 1}], "peers": {}}
    assert check_supported(load_config(write(folder, changes))) is None


def test_a_setting_that_is_added_later_is_refused_until_it_is_listed():
    class Later(Config):
        novelty: int = 0

    check_supported(Later.model_validate(MINIMAL))
    with pytest.raises(UserError, match="novelty"):
        check_supported(Later.model_validate(MINIMAL | {"novelty": 1}))


def test_every_setting_is_either_honoured_or_refused_with_a_reason():
    def keys(annotation, key):
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            fields = annotation.model_fields.items()
            return {inner for name, field in fields for inner in keys(field.annotation, f"{key}.{name}".lstrip("."))}
        tables = {inner for part in getattr(annotation, "__args__", ()) for inner in keys(part, key)} - {key}
        return tables or {key}

    assert keys(Config, "") == support.HONOURED | support.FIXED.keys()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": None}, 'kind = "haproxy" is needed for socket'),
        ({"socket": None}, "needs either socket or"),
        ({"instances": [{"socket": "/a"}]}, "not both"),
        ({"socket": None, "instances": [{"socket": "/a"}] * 2}, "same socket twice"),
        ({"user": "a b"}, "dataplane.user"),
    ],
)
def test_a_table_that_makes_no_sense_is_an_error(folder, table, message):
    with pytest.raises(UserError, match=message):
        load_config(write(folder, {"dataplane": table}))
