"""Whether HAProxy's configuration counts as current, also when an earlier release printed it."""

import pytest

from nearload.lab.rig.processes import wait_until
from nearload.lab.rig.releases import RevisionMissing, unpack
from node.config import Config
from node.config.files import merged
from node.dataplane.haproxy import support
from node.dataplane.haproxy.fingerprint import PREFIX, fingerprint, fits_weights_format
from node.dataplane.haproxy.render import render
from tests.node.dataplane.haproxy.rig import SLOW
from tests.node.dataplane.haproxy.test_steering import assert_requests_follow_the_plan

COMMITS = {"0.1": "6d4662f", "0.2": "5a29b42"}
MINIMAL = {"name": "a", "backend": {"urls": ["http://app:80"]}, "dataplane": {"kind": "haproxy", "socket": "/a.sock"}}
PAIR = {"cert": "/w.pem", "key": "/w.key"}
FULL = merged(
    MINIMAL,
    {
        "tls": {"ca": "/ca.pem", "cert": "/a.pem", "key": "/a.key"},
        "listen_tls": PAIR | {"others": [PAIR]},
        "trusted_proxies": ["10.0.0.0/8"],
        "routes": [{"prefix": "/own", "local": True}],
        "affinity": {"key": "source"},
        "backend": {"urls": ["https://app"], "protocol": "http2"},
        "services": {"s": {"prefix": "/s"}},
    },
)


def nested(key, value):
    name, _, rest = key.partition(".")
    return {name: nested(rest, value) if rest else value}


def fingerprint_of(settings, model=Config):
    config = model.model_validate(settings)
    return fingerprint(config, config.dataplane.all_instances[0])


def text_of(settings):
    """The printed configuration, without its fingerprint."""
    config = Config.model_validate(settings)
    return render(config, config.dataplane.all_instances[0]).replace(fingerprint_of(settings), "")


def is_outdated(site):
    site.await_polls()
    return any("outdated" in warning for warning in site.plane.warnings())


@pytest.fixture(scope="module")
def release(request, tmp_path_factory):
    try:
        return unpack(COMMITS[request.param], tmp_path_factory.mktemp("release"))
    except RevisionMissing as error:
        pytest.skip(f"needs nearload {request.param}: {error}")


def site_without_a_fingerprint(rig, changes=None):
    """A site whose HAProxy has a digest that the daemon cannot recompute, as 0.2 printed."""
    site = rig.site("a", changes, start=False)
    site.haproxy.write()
    site.haproxy.edit(f"str({PREFIX}", "str(")
    site.haproxy.start(write=False)
    return site


def test_fingerprints_stay_the_same_in_later_releases():
    assert [fingerprint_of(MINIMAL), fingerprint_of(FULL)] == ["settings-9352dfe9200146de", "settings-4ad1c9b8983e9862"]


def test_a_new_setting_or_a_written_default_changes_no_fingerprint():
    class Later(Config):
        novelty: int = 0

    defaults = {"timeouts": {"idle_s": 60}, "limits": {"retries": 2}, "listen_http2": True, "server_timing": False}
    assert fingerprint_of(merged(FULL, defaults), Later) == fingerprint_of(FULL)


# A new value for each setting that needs a new configuration, and for each that does not.
PRINTED = {
    "name": "b",
    "cluster": "other",
    "listen": "127.0.0.1:1",
    "relay_listen": "127.0.0.1:2",
    "trusted_proxies": ["10.0.0.0/9"],
    "proxy_protocol": True,
    "listen_http2": False,
    "tls.cert": "/b.pem",
    "listen_tls.cert": "/x.pem",
    "listen_tls.others": [PAIR | {"cert": "/x.pem"}],
    "dataplane": {"socket": None, "instances": [{"socket": "/a.sock"}, {"socket": "/b.sock"}]},
    "dataplane.socket": "/b.sock",
    "dataplane.user": "x",
    "dataplane.socket_group": "x",
    "dataplane.threads": 3,
    "routes": [{}, {"prefix": "/own", "local": True}],
    "backend.urls": ["https://other"],
    "backend.protocol": "http1",
    "backend.ca": "/x.pem",
    "backend.tls_name": "x",
    "backend.health.path": "/up",
    "backend.health.grpc_service": "",
    "affinity.key": "cookie:x",
    "limits.header_bytes": 65_536,
    "limits.target_bytes": 16_384,
    "services.s.hosts": ["x"],
    "services.s.prefix": "/t",
    "services.s.affinity": False,
    "services.s.backend.urls": ["http://x"],
    "services.s.timeouts.queue_s": 7,
    "services.t.prefix": "/t",
    **{f"backend.health.{name}": 7 for name in ("interval_s", "timeout_s", "failures", "ramp_s")},
    **{f"affinity.{name}": 7 for name in ("worth_ms", "max_keys", "idle_s")},
    **{f"limits.{name}": 7 for name in ("connections", "streams", "queue", "retries")},
    **{key: 7 for key in support.HONOURED if key.startswith("timeouts.")},
}
NOT_PRINTED = {
    "routing": "adaptive",
    "relief": False,
    "trust.banned": ["x"],
    "backend.concurrency": 7,
    "tls.ca": "/x.pem",
    "tls.key": "/x.key",
    "listen_tls.others": [PAIR | {"key": "/x.key"}],
    "admin_listen": "127.0.0.1:3",
    "join": ["x:1"],
    "peers.x.relay_address": "x:1",
    "strategy": "selfish",
    "log_level": "debug",
    "services.s.routing": "adaptive",
    "services.s.trust.serve_deny": ["x"],
}


def test_the_fingerprint_changes_with_the_settings_that_need_a_new_configuration_and_no_others():
    for key, value in PRINTED.items():
        changed = merged(FULL, nested(key, value))
        assert text_of(changed) != text_of(FULL), key
        assert fingerprint_of(changed) != fingerprint_of(FULL), key
    for key, value in NOT_PRINTED.items():
        assert fingerprint_of(merged(FULL, nested(key, value))) == fingerprint_of(FULL), key


def test_a_configuration_from_0_1_cannot_do_what_came_later():
    assert fits_weights_format(Config.model_validate(MINIMAL))
    for more in ({"routing": "adaptive"}, {"affinity": {"key": "source"}}, {"services": {"s": {"prefix": "/s"}}}):
        assert not fits_weights_format(Config.model_validate(MINIMAL | more))


def test_a_config_that_haproxy_lacks_is_a_warning_until_it_reloads(rig):
    a = rig.site("a", plane=True)
    a.configure({"backend": {"concurrency": 3}, "trust": {"banned": ["x"]}})
    a.await_polls()
    assert a.plane.warnings() == []
    a.configure({"timeouts": {"idle_s": 5}})
    assert is_outdated(a)
    a.haproxy.reload()
    wait_until(lambda: not a.plane.warnings())


def test_an_assumed_fingerprint_outlasts_a_reload_of_haproxy_and_a_restart_of_the_daemon(rig):
    a = site_without_a_fingerprint(rig).start_plane()
    assert not is_outdated(a)
    a.configure({"timeouts": {"idle_s": 5}})
    assert is_outdated(a)
    a.haproxy.reload(write=False)
    wait_until(lambda: PREFIX in a.haproxy.ask("show acl #4"))
    assert is_outdated(a)
    a.stop_plane()
    assert is_outdated(a.start_plane())
    a.configure({"timeouts": {"idle_s": None}})
    assert not is_outdated(a)
    a.configure({"timeouts": {"idle_s": 5}})
    a.haproxy.reload()
    wait_until(lambda: not a.plane.warnings())


def test_without_a_fingerprint_the_layout_must_match_before_any_address_is_changed(rig, dns, folder):
    dns.update({"localhost": ["127.0.0.1"], "other.test": ["127.0.0.2"]})
    port = rig.ports.take()
    urls = [f"http://localhost:{port}", f"http://[0::1]:{port}", f"unix:{folder}/app.sock"]
    a = site_without_a_fingerprint(rig, {"backend": {"urls": urls}})
    printed = a.settings

    def addresses():
        return {name: row["addr"] for name, row in a.haproxy.servers("local").items()}

    before = addresses()
    a.configure({"backend": {"urls": [f"http://other.test:{port}", *urls[1:]]}})
    assert is_outdated(a.start_plane())
    for changes in (
        {"backend": {"urls": urls[:2]}},
        {"backend": {"urls": urls[::-1]}},
        {"backend": {"urls": [f"https://localhost:{port}", *urls[1:]]}},
        {"backend": {"urls": [f"http://localhost:{rig.ports.take()}", *urls[1:]]}},
        {"affinity": {"key": "source"}},
        {"services": {"s": {"prefix": "/s"}}},
        {"listen_tls": PAIR},
    ):
        a.settings = printed
        a.configure(changes)
        assert is_outdated(a), changes
    assert addresses() == before
    a.settings = printed
    a.configure({})
    assert not is_outdated(a)


@pytest.mark.system
@pytest.mark.parametrize("release", COMMITS, indirect=True)
def test_requests_follow_the_plan_in_an_earlier_releases_configuration(rig, release):
    assert_requests_follow_the_plan(rig, release)


@pytest.mark.system
@pytest.mark.parametrize("release", COMMITS, indirect=True)
def test_an_earlier_releases_configuration_is_current_until_a_setting_changes(rig, dns, release):
    dns["localhost"] = ["127.0.0.2"]
    moved = rig.backend("moved", host="127.0.0.2")
    backend = {"urls": [f"http://localhost:{moved.server_port}"], "health": {"ramp_s": 0}}
    a = rig.site("a", {"backend": backend}, tls=True, plane=True, release=release)
    assert PREFIX not in a.haproxy.path.read_text()
    wait_until(lambda: a.shares(1) == {"moved": 1})
    assert not is_outdated(a)
    a.configure({"timeouts": {"idle_s": 5}})
    assert is_outdated(a)
    a.stop_plane()
    assert is_outdated(a.start_plane())


@pytest.mark.parametrize("release", ["0.1"], indirect=True)
def test_in_a_configuration_from_0_1_a_backend_goes_out_on_503s_but_not_on_500s(rig, release):
    a = rig.site("a", {"backend": {"health": {"ramp_s": 3600}}}, plane=True, release=release)
    a.steer({a: 1}, model=SLOW)
    a.backend.status = 500
    assert a.shares(10) == {500: 10}
    a.await_polls()
    assert (a.plane.read().health, a.plane.warnings()) == (1, [])
    a.backend.status = 503
    wait_until(lambda: a.shares(3) and a.plane.read().health < 0.6)
    assert a.plane.read().service.completed == 0
    a.backend.status = 200
    wait_until(lambda: 0 < a.plane.read().health < 1, what="the ramp")
    a.configure({"routing": "adaptive"})
    assert is_outdated(a)
