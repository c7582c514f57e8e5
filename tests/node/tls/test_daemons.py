"""Real daemons: who gets in, and changing certificates under traffic."""

import http.client
import os
import shutil
import socket
import ssl
import subprocess
import time
from contextlib import closing

import pytest

from gossip.messages import MAX_INCARNATION, Claim, Delta
from nearload import certs
from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.processes import NEARLOAD
from nearload.lab.traffic.backend import BackendSettings
from nearload.lab.traffic.load import Load, Phase, schedule, summarise
from node.config.fields import HostPort
from node.peer import relay_headers
from node.tls.credentials import Credentials
from tests.node.tls.member import record_held_by, say

TOKEN = "t" * 16
LISTENERS = ["peer_listen", "relay_listen"]
FROM_HOT_TO_SPARE = {
    relay_headers.RELAY: relay_headers.VERSION,
    relay_headers.CLUSTER: "nearload",
    relay_headers.FROM: "hot",
    relay_headers.TO: "spare",
}


@pytest.fixture(scope="module")
def cluster():
    sites = [SiteSpec(name, BackendSettings(workers=32, work_ms=50)) for name in ("hot", "spare")]
    with Cluster(
        sites, tls=True, config={"admin_token": TOKEN, "timeouts": {"connect_s": 60, "queue_s": 60}}
    ) as cluster:
        yield cluster


def context_of(files):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if files:
        context.load_cert_chain(files.cert, files.key)
    return context


def connect(site, listener, files):
    return closing(http.client.HTTPSConnection(site.config[listener], timeout=60, context=context_of(files)))


def status_on(connection):
    """The status, or None if there is no HTTP response at all."""
    try:
        connection.request("GET", "/", headers=FROM_HOT_TO_SPARE)
        response = connection.getresponse()
        response.read()
        return response.status
    except (ssl.SSLError, ConnectionError, http.client.BadStatusLine):
        return None


def status_from(site, listener, files):
    with connect(site, listener, files) as connection:
        return status_on(connection)


def presented(site, listener, files):
    with context_of(files).wrap_socket(socket.create_connection(HostPort.parse(site.config[listener]), 60)) as link:
        return ssl.DER_cert_to_PEM_cert(link.getpeercert(True))


@pytest.mark.parametrize("listener", LISTENERS)
def test_only_a_member_gets_a_response(cluster, listener, tmp_path):
    spare = cluster["spare"]
    certs.make_ca(tmp_path / "other")
    strangers = {
        "no certificate": None,
        "another cluster's": certs.issue(tmp_path / "other", "hot"),
        "expired": certs.issue(cluster.certs_folder, "hot", days=-1, out=tmp_path / "expired"),
    }
    received = spare.backend.stats()["received"]
    assert {who: status_from(spare, listener, files) for who, files in strangers.items()} == dict.fromkeys(strangers)
    with closing(http.client.HTTPConnection(spare.config[listener], timeout=60)) as plain:
        assert status_on(plain) is None
    assert spare.backend.stats()["received"] == received
    assert status_from(spare, listener, certs.site_files(cluster.certs_folder, "hot")) is not None


def test_a_member_cannot_speak_for_another(cluster, tmp_path):
    hot, liar = cluster["hot"], Credentials(certs.issue(cluster.certs_folder, "liar", out=tmp_path), "liar")
    forged = record_held_by(hot, liar, "liar", "spare")._replace(incarnation=MAX_INCARNATION, claim=Claim.LEFT)
    for site in cluster:
        say(site, liar, "liar", Delta((forged,)))
        assert record_held_by(site, liar, "liar", "spare").incarnation < MAX_INCARNATION
    warning = "refused a record in the name of 'spare' that it did not sign, from 'liar'"
    cluster.wait_until(lambda: warning in hot.status()["warnings"], what="the warning")
    cluster.wait_joined()


def test_an_open_connection_ends_once_its_certificate_is_no_longer_valid(cluster, tmp_path):
    """Here its CA is removed. `test_credentials.py` shows that expiry fails the same check."""
    spare, ca = cluster["spare"], certs.site_files(cluster.certs_folder, "spare").ca
    trusted = ca.read_text()
    ca.write_text(trusted + certs.make_ca(tmp_path).read_text())
    files = certs.issue(tmp_path, "hot")
    cluster.wait_until(lambda: status_from(spare, "relay_listen", files) == 200, what="the other CA to be trusted")
    with connect(spare, "relay_listen", files) as connection:
        assert [status_on(connection), status_on(connection)] == [200, 200]
        assert connection.sock, "the connection is kept alive"
        ca.write_text(trusted)
        cluster.wait_until(lambda: status_on(connection) != 200, what="the connection to be refused")


def test_a_daemon_does_not_start_with_an_expired_certificate(cluster, tmp_path):
    files = certs.issue(cluster.certs_folder, "hot", days=-1, out=tmp_path)
    variables = os.environ | {"NEARLOAD_TLS__CERT": str(files.cert), "NEARLOAD_TLS__KEY": str(files.key)}
    command = [*NEARLOAD, "run", "--config", cluster["hot"].config_path]
    result = subprocess.run(command, capture_output=True, text=True, env=variables, timeout=60)
    assert result.returncode == 1
    assert result.stderr.startswith(f"nearload: {files.cert} expired on") and result.stderr.count("\n") == 1


def test_renewal_and_a_new_ca_fail_no_request(cluster, tmp_path):
    folder, hot = cluster.certs_folder, cluster["hot"]
    shutil.copytree(folder, tmp_path / "old")
    old, current = certs.site_files(tmp_path / "old", "hot"), certs.site_files(folder, "hot")

    def relaying_goes_on():
        since = load.elapsed_s
        cluster.wait_until(lambda: sum(r.site == "spare" and r.at_s > since for r in list(load.records)) >= 5)

    def renew(site, **options):
        wanted = certs.issue(folder, site.name, **options).cert.read_text()
        cluster.wait_until(lambda: all(presented(site, listener, current) == wanted for listener in LISTENERS))
        relaying_goes_on()

    def all_respond(files, expected):
        responses = (status_from(site, listener, files) for site in cluster for listener in LISTENERS)
        return all((response is not None) == expected for response in responses)

    # Draining makes it relay everything, with no overload that a busy machine would turn into failures.
    assert fetch(f"{hot.admin_url}/drain", "POST", headers={"Authorization": f"Bearer {TOKEN}"}).status == 200
    with Load(schedule([Phase(110, {hot.url: 20})], method="POST", poisson=False)) as load:
        relaying_goes_on()
        renew(cluster["spare"], new_key=True, days=30)
        assert cluster["spare"].status()["certificate_expires_at"] == pytest.approx(time.time() + 30 * 86_400, abs=600)
        assert cluster["spare"].status()["certificate_renew_by"] == pytest.approx(time.time() + 25 * 86_400, abs=86_400)

        current.cert.write_text(old.cert.read_text()[:300])
        cluster.wait_until(lambda: any("not a PEM" in warning for warning in hot.status()["warnings"]))
        relaying_goes_on()
        shutil.copy(old.cert, current.cert)

        certs.rotate_ca(folder)
        newcomer = certs.issue(folder, "hot", out=tmp_path / "new")
        cluster.wait_until(lambda: all_respond(newcomer, True), what="the new CA to be trusted")
        for site in cluster:
            renew(site)
        certs.retire_old_cas(folder)
        cluster.wait_until(lambda: all_respond(old, False), what="the old CA to be refused")
        relaying_goes_on()
        relaying_goes_on()
        summary = summarise(load.stop())
    assert summary.failures == {}, cluster.log_tails()
    cluster.wait_joined()
