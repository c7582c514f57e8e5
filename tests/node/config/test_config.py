"""Loading a site's config: encodings, environment variables, and one clear line for each fault."""

import codecs
import re
import unicodedata

import pytest

from node.config import load_config
from node.config.http import BackendUrl
from node.errors import UserError

MINIMAL = 'name = "łódź"\n[backend]\nurls = ["http://127.0.0.1:3000"]\n'
VERSION_0_1 = """
name = "warsaw"
listen = "127.0.0.1:8080"
peer_listen = "127.0.0.1:7946"
relay_listen = "127.0.0.1:7947"
admin_listen = "127.0.0.1:9090"
join = ["paris.example:7946"]
routing = "fractions"
strategy = "cooperative"
model = "queue"
[backend]
urls = ["http://127.0.0.1:3000"]
concurrency = 8
[peers.paris]
peer_address = "10.8.0.2:7946"
relay_address = "[fd00::2]:7947"
[dataplane]
kind = "haproxy"
socket = "/run/haproxy/admin.sock"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "site.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return load


def test_the_keys_of_version_0_1_load(load):
    config = load(VERSION_0_1)
    assert (config.name, config.backend.concurrency, config.join) == ("warsaw", 8, (("paris.example", 7946),))
    assert config.peers["paris"].relay_address == ("fd00::2", 7947)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_config_loads_however_an_editor_saved_it(load, encoding, line_end):
    assert load(MINIMAL.replace("\n", line_end).encode(encoding)) == load(MINIMAL)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('lisen = "127.0.0.1:1"\n' + MINIMAL, "unknown key lisen (did you mean listen?)"),
        (MINIMAL + "concurency = 3", "unknown key backend.concurency (did you mean concurrency?)"),
        (MINIMAL + '[peers.b]\npeer_adress = "b:1"', "unknown key peers.b.peer_adress (did you mean peer_address?)"),
        (MINIMAL + 'listen = "127.0.0.1:1"', "unknown key backend.listen (it belongs above the first [table])"),
        ('name = "a"', "backend is missing"),
        ('listen = "8080"\n' + MINIMAL, "listen: '8080' is not \"host:port\""),
        ('listen = "a:70000"\n' + MINIMAL, "a port from 1 to 65535"),
        ('routing = "best"\n' + MINIMAL, "routing: Input should be 'fractions' or 'adaptive'"),
        ('join = "a:1"\n' + MINIMAL, "join: Input should be a list"),
        ('peer_listen = "0.0.0.0:1"\ninsecure = true\n' + MINIMAL, "set peer_advertise"),
        ('relay_listen = "[::]:1"\ninsecure = true\n' + MINIMAL, "set relay_advertise"),
        ('peer_listen = "site.example:1"\n' + MINIMAL, "peer_listen site.example:1 is not on loopback"),
        (MINIMAL.replace("łódź", "a\\nb"), "name: a name is 1 to 64 bytes"),
        (MINIMAL + "concurrency = ", "not valid TOML"),
        (MINIMAL.replace(" = ", " =\u00a0"), "the file has no-break spaces"),
        (MINIMAL.encode("cp1250"), "line 1: not UTF-8 text"),
        (codecs.BOM_UTF8 + b"#" * 2**20, "larger than the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fault_is_one_line_with_the_file_and_the_key(load, content, message):
    with pytest.raises(UserError, match=rf"site\.toml.*{re.escape(message)}") as caught:
        load(content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("urls", "message"),
    [
        ('"app:80"', """.0: 'app:80' is not "http://host:port", "https://host:port" or "unix:/path\""""),
        ('"unix:a.sock"', """.0: 'unix:a.sock' is not the absolute path of a socket, such as "unix:/run/app.sock\""""),
        (f'"unix:/{"x" * 107}"', ".0: the path of a Unix socket is at most 107 bytes long"),
        ('"unix:/a", "unix:///a"', ": urls names the same backend twice"),
        ("", ": the list should have at least 1 item, not 0"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_backend_url_is_one_plain_fault(load, urls, message):
    with pytest.raises(UserError, match=rf"site\.toml: backend(\.urls)?{re.escape(message)}$"):
        load(f'name = "a"\n[backend]\nurls = [{urls}]')


def test_a_unix_socket_is_a_backend():
    assert {BackendUrl.parse(url).path for url in ("unix:/run/a b.sock", "UNIX:///run/a b.sock")} == {"/run/a b.sock"}


def test_an_ipv4_mapped_proxy_is_an_ipv4_proxy(load):
    config = load('trusted_proxies = ["::ffff:10.1.0.0/112", "::1"]\n' + MINIMAL)
    assert [str(network) for network in config.trusted_proxies] == ["10.1.0.0/16", "::1/128"]


def test_a_name_is_the_same_however_its_accents_are_stored(load):
    assert load(unicodedata.normalize("NFD", MINIMAL)).name == "łódź"


def test_variables_override_the_file(load, monkeypatch):
    monkeypatch.setenv("NEARLOAD_LISTEN", "127.0.0.1:81")
    monkeypatch.setenv("NEARLOAD_JOIN", '["b:1"]')
    monkeypatch.setenv("NEARLOAD_BACKEND__CONCURRENCY", "3")
    config = load(MINIMAL)
    assert (config.listen.port, config.join, config.backend.concurrency) == (81, (("b", 1),), 3)
    assert config.backend.urls == ("http://127.0.0.1:3000",)


def test_paths_start_from_the_configs_folder(load, tmp_path):
    assert load(MINIMAL + '[tls]\nca = "ca.pem"\ncert = "c"\nkey = "k"').tls.ca == tmp_path / "ca.pem"
