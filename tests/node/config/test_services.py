"""The `[services.NAME]` tables: what a service inherits, and which are refused."""

import pytest

from node.config import load_config
from node.config.services import MAX_SERVICES
from node.errors import UserError

SITE = """
name = "warsaw"
routing = "adaptive"
limits.queue = 7
timeouts.idle_s = 9
trust = {banned = ["mallory"], send_deny = ["far"]}
affinity.key = "cookie:id"
backend.urls = ["http://127.0.0.1:1"]
[[routes]]
prefix = "/admin"
local = true
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (path := tmp_path / "site.toml").write_text(text)
        return load_config(path)

    return load


def test_a_service_inherits_the_settings_that_it_does_not_override(load):
    configs = load(f"""{SITE}
        [services.plain]
        hosts = ["Plain.Example.", "żółw.example"]
        [services.own]
        prefix = "/v1/"
        routing = "fractions"
        routes = []
        affinity = false
        limits.retries = 5
        trust = {{banned = ["eve"], serve_allow = ["near"]}}
        backend.urls = ["http://127.0.0.1:2"]
    """).by_service()
    site, plain, own = configs.values()
    assert site.services["plain"].hosts == ("plain.example", "xn--w-uga1v8h.example")
    assert plain.backend.urls == ()
    assert plain.model_copy(update={"backend": site.backend, "services": site.services}) == site
    assert (own.routing, own.routes, own.affinity, own.backend.urls) == ("fractions", (), None, ("http://127.0.0.1:2",))
    assert (own.limits.queue, own.limits.retries, own.timeouts.idle_s) == (7, 5, 9)
    assert (own.trust.banned, own.trust.send_deny, own.trust.serve_allow) == ({"mallory", "eve"}, {"far"}, {"near"})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "backend is missing"),
        ("[services.a]", "services.a: say which requests"),
        ('services.a.hosts = ["x.test"]\nservices.b.hosts = ["y.test", "X.test."]', "a and b both claim x.test"),
        ('services.a.prefix = "/%76"\nservices.b.prefix = "/v"', "both claim any host with the prefix /v"),
        ('services.a.hosts = ["x.test"]\nservices.b = {hosts = ["x.test"], prefix = "/"}', "both claim x.test"),
        ('services.a.hosts = ["x.test:80"]', "without scheme or port"),
        ('services.a.hosts = ["a.*.test"]', "is not a host"),
        ('services.a.prefix = "/v1/*"', "would match no request"),
        ('services.Default.prefix = "/"', "top-level [backend]"),
        ('services."a\\nb".prefix = "/"', "not a service's name"),
        ('services.a = {prefix = "/", limits.connections = 5}', "limits.connections applies to all services"),
        ('services.a = {prefix = "/", backend.url = "x"}', "did you mean urls"),
        ('services.a = {prefix = "/", affinity.key = "X-Session"}', '"header:NAME"'),
        ("\n".join(f'services.s{n}.prefix = "/{n}/"' for n in range(MAX_SERVICES + 1)), f"at most {MAX_SERVICES}"),
    ],
)
def test_an_ambiguous_or_invalid_service_is_refused_in_one_line(load, text, cause):
    with pytest.raises(UserError) as error:
        load(f'name = "warsaw"\n{text}')
    assert cause in str(error.value)
    assert "\n" not in str(error.value)
