"""The page, the commands and the monitoring files, against one cluster of real daemons under load."""

import json
import re
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families
from selenium.webdriver.support.select import Select

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule
from tests.node.admin.commands import nearload

pytestmark = pytest.mark.system

MONITORING = Path(__file__).parents[3] / "deploy" / "monitoring"
NEAR = '<b>"near"</b> [red]\\'
RTT_MS = [[0, 12, 60], [12, 0, 60], [60, 60, 0]]


@pytest.fixture(scope="module")
def cluster():
    # Long work overloads a site with few requests, and so with little CPU.
    sites = [SiteSpec(name, BackendSettings(workers=4, work_ms=200)) for name in ("hot", NEAR, "far")]
    with Cluster(sites, rtt_ms=RTT_MS, tls=True) as cluster:
        for site in cluster:
            hosted = {"urls": [site.backend.url]} if site.name == NEAR else None
            site.configure({"services": {"chat": {"hosts": ["chat.test"], "backend": hosted}}})
            site.reload()
        rates = {site.url: 28 if site.name == "hot" else 3 for site in cluster}
        with Load(schedule([Phase(600, rates)], poisson=False)):
            cluster.wait_until(lambda: cluster["hot"].status()["actual_fractions"].get(NEAR, 0) > 0.1)
            yield cluster


@pytest.fixture(scope="module")
def query(cluster, program):
    """Runs a PromQL query in a real Prometheus that scrapes the cluster."""
    config = yaml.safe_load((MONITORING / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(MONITORING / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [site.config["admin_listen"] for site in cluster]}]
    path, address = cluster.folder / "prometheus.yml", cluster.ports.address()
    path.write_text(yaml.safe_dump(config))
    options = [f"--config.file={path}", f"--storage.tsdb.path={path}.data", f"--web.listen-address={address}"]
    cluster.spawn([program("prometheus"), *options], "prometheus.log")

    def query(expression):
        response = fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
        if response.status == 503:  # still starting
            return []
        assert response.status == 200, response.body
        return response.json()["data"]["result"]

    return query


def test_metrics_pass_promtool_and_agree_with_the_cluster(cluster, program, query):
    def scrape_with_all_links_up():
        text = fetch(f"{cluster['hot'].admin_url}/metrics").body.decode()
        samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
        assert all(sample.name.startswith("nearload_") for sample in samples)
        values = {(sample.name.removeprefix("nearload_"), *sample.labels.values()): sample.value for sample in samples}
        joined = values["members", "alive"] == 3 and values["unreachable_peers",] == 0
        return (
            joined and values["round_trip_seconds", NEAR] < values["round_trip_seconds", "far"] < 1 and (text, values)
        )

    text, values = cluster.wait_until(scrape_with_all_links_up)
    lint = subprocess.run([program("promtool"), "check", "metrics"], input=text, capture_output=True, text=True)
    assert (lint.returncode, lint.stderr) == (0, "")
    assert sum(values["fraction", name] for name in cluster.names) == pytest.approx(1)
    assert values["round_trip_seconds", NEAR] >= 0.012
    assert values["certificate_expiry_timestamp_seconds",] == cluster["hot"].status()["certificate_expires_at"]
    assert values["concurrency",] == 4
    documented = (MONITORING.parents[1] / "docs/reference/monitoring.md").read_text()
    names = re.findall(r"# TYPE (\w+)", text.replace("_by_service", ""))
    assert [name for name in names if f"`{name}`" not in documented] == []


def test_the_status_command_reads_the_config(cluster):
    def shows_the_peer():
        text = nearload("status", "--config", cluster["hot"].config_path, "--why").stdout
        return re.search(rf"{re.escape(NEAR)} +alive +\d", text) and re.search(rf"{re.escape(NEAR)} +Gets ", text)

    cluster.wait_until(shows_the_peer)


def test_probe_measures_each_peer_under_capped_traffic(cluster):
    cluster.wait_joined()
    options = ["probe", "--config", cluster["hot"].config_path, "--samples=4", "--interval-ms=20", "--cap=500"]
    done = nearload(*options, "--steps=0,200,400", "--json")
    assert "stopping at 200 kB/s" in done.stderr
    quiet, loaded = (step["peers"] for step in json.loads(done.stdout)["steps"])
    for name, rtt_ms in ((NEAR, 12), ("far", 60)):
        assert min(quiet[name]["mean_rtt_ms"], loaded[name]["mean_rtt_ms"]) >= rtt_ms
        assert quiet[name]["achieved_kb_s"] == 0 < loaded[name]["achieved_kb_s"] <= 200.001
        assert (loaded[name]["samples"], loaded[name]["refused"]) == (4, 0)
    table = nearload(*options, "--steps=10,400", "--peer", NEAR).stdout
    assert re.search(rf"{re.escape(NEAR)} +[\d.]+ +[\d.]+ +[01]\.\d{{3}}", table)
    assert "'stranger' is not a live peer" in nearload(*options, "--peer=stranger").stderr


def test_the_page_shows_real_flows(cluster, browser):
    def texts(selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
        return browser.execute_script(script, selector)

    browser.get(cluster["hot"].admin_url)
    cluster.wait_until(lambda: any(title.startswith(f"hot → {NEAR}: ") for title in texts(".flow title")))
    assert sorted(texts("#sites button")) == sorted(cluster.names)
    assert texts("#exchanges tbody tr")
    assert texts("#services button") == texts("#service option") == ["default", "chat"]
    Select(browser.find_element("id", "service")).select_by_value("chat")
    cluster.wait_until(lambda: "This site has no backend for this service." in texts("#sites .reason"))
    assert texts("#services .selected button") == ["chat"]
    assert browser.get_log("browser") == []
    browser.get("about:blank")


def test_every_dashboard_query_has_data(cluster, query):
    panels = json.loads((MONITORING / "grafana-dashboard.json").read_text())["panels"]
    for target in (target for panel in panels for target in panel["targets"]):
        expression = (
            target["expr"].replace("$instance", ".*").replace("$service", ".*").replace("$__rate_interval", "1m")
        )
        if "errors_total" in expression:  # there have been none
            expression = expression.removesuffix(" > 0")
        found = cluster.wait_until(lambda expression=expression: query(expression), what=expression)
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= found[0]["metric"].keys()


def test_every_alert_reads_real_series_and_faults_raise_them(cluster, query):
    def alerts():
        return {(found["metric"]["alertname"], found["metric"]["instance"]) for found in query("ALERTS")}

    for rule in yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"][0]["rules"]:
        for selector in re.findall(r"\b(?:nearload_\w+|up)(?:{.*?})?", rule["expr"]):
            cluster.wait_until(lambda selector=selector: query(selector), what=selector)
    hot, near, far = (site.config["admin_listen"] for site in cluster)
    expected = {("NearloadDown", far), ("NearloadPeerUnreachable", hot), ("NearloadBackendsDown", near)}
    cluster.wait_until(lambda: not expected & alerts())  # a late probe makes an alert pending for a moment
    cluster["far"].kill()
    cluster[NEAR].backend.kill()
    cluster.wait_until(lambda: expected | {("NearloadOverloaded", hot), ("NearloadWarnings", near)} <= alerts())
