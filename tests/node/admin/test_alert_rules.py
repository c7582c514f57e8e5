"""Each rule's threshold and waiting time, on made-up series in Prometheus's own rule tester."""

import subprocess
from pathlib import Path

import yaml

DEPLOYED = Path(__file__).parents[3] / "deploy" / "monitoring"
DAY_S = 86_400
USERS = 'nearload_requests_total origin="user",code='
# For each alert and series: values a minute apart that must raise it, and values that must not.
CASES = {
    "NearloadDown": {"up": ("0x30", "1x29 0")},
    "NearloadNotReady": {"nearload_ready": ("0x30", "0x30"), "nearload_draining": ("0x30", "1x30")},
    "NearloadFailingRequests": {f'{USERS}"5xx"': ("0+6x30", "0+4x30"), f'{USERS}"2xx"': ("0+94x30", "0+96x30")},
    "NearloadShedding": {"nearload_shedding": ("0x27 1x2", "0x29 1")},
    "NearloadSiteBlamed": {'nearload_blamed to="paris"': ("0x26 1x3", "0x28 1x1")},
    "NearloadBackendsDown": {"nearload_backend_health_ratio": ("0x30", "0.5x30")},
    "NearloadOverloaded": {"nearload_use_ratio": ("0.97x30", "0.9x22 1.5x7")},
    "NearloadPeerUnreachable": {"nearload_unreachable_peers": ("1x30", "0x26 1x3")},
    "NearloadFarFromOptimal": {"nearload_gap_ratio": ("0.6x30", "0.35x30"), "nearload_use_ratio": ("0.8x30", "0.8x30")},
    "NearloadCertificateExpiring": {
        "nearload_certificate_expiry_timestamp_seconds": (f"{13 * DAY_S}x30", f"{15 * DAY_S}x30")
    },
    "NearloadWarnings": {"nearload_warnings": ("1x30", "0x20 1x9")},
}
SHORT_LIVED = {
    "nearload_certificate_expiry_timestamp_seconds": (f"{DAY_S // 6}x30", f"{DAY_S}x30"),
    "nearload_certificate_renew_by_timestamp_seconds": ("0x30", f"{DAY_S * 5 // 6}x30"),
}


def test_each_alert_fires_when_it_should_and_only_then(program, tmp_path):
    rules = yaml.safe_load((DEPLOYED / "alerts.yml").read_text())["groups"][0]["rules"]
    assert {rule["alert"] for rule in rules} == CASES.keys()
    tests = []
    for alert, series in [*CASES.items(), ("NearloadCertificateExpiring", SHORT_LIVED)]:
        inputs = [
            {"series": f'{name}{{job="nearload",instance="{instance}",{labels}}}', "values": values}
            for (name, _, labels), pair in ((key.partition(" "), pair) for key, pair in series.items())
            for instance, values in zip(("bad", "good"), pair, strict=True)
        ]
        firing = f'count by (instance) (ALERTS{{alertname="{alert}", alertstate="firing"}})'
        check = {"expr": firing, "eval_time": "30m", "exp_samples": [{"labels": '{instance="bad"}', "value": 1}]}
        tests.append({"interval": "1m", "input_series": inputs, "promql_expr_test": [check]})
        if "by_service" in next(rule["expr"] for rule in rules if rule["alert"] == alert):
            # The same series as two services of one daemon, beside the plain names of the one that is well.
            named = [each["series"].replace("nearload_", "nearload_by_service_", 1) for each in inputs]
            named = [series.replace("instance=", 'instance="good",service=') for series in named]
            inputs = [*inputs[1::2], *(each | {"series": series} for each, series in zip(inputs, named, strict=True))]
            check = check | {"expr": firing.replace("(instance)", "(service)")}
            check["exp_samples"] = [{"labels": '{service="bad"}', "value": 1}]
            tests.append({"interval": "1m", "input_series": inputs, "promql_expr_test": [check]})
    (tmp_path / "tests.yml").write_text(yaml.safe_dump({"rule_files": [str(DEPLOYED / "alerts.yml")], "tests": tests}))
    for words in (["test", "rules", tmp_path / "tests.yml"], ["check", "config", DEPLOYED / "prometheus.yml"]):
        done = subprocess.run([program("promtool"), *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
