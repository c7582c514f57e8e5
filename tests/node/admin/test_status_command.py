"""`nearload status`, on made-up statuses."""

import json
import re

import pytest
from rich.console import Console

from nearload.lab.rig.ports import Ports
from nearload.reports.status_view import admin_url, describe
from node.config.fields import HostPort
from tests.node.admin.commands import nearload


def shown(status, width):
    console = Console(width=width, color_system=None)
    with console.capture() as capture:
        console.print(*describe(status, width, reasons=True), sep="\n")
    return capture.get()


def test_the_table_has_members_the_matrix_and_the_gap(admin):
    text = shown(admin.set_sites(["warsaw", "paris", "london", "tokyo", "lima"]), 80)
    assert "gap 1.23%" in text
    assert re.search(r"warsaw +alive +0\.0 +120 +69\.6 +87% +107 +58% +58%", text)
    assert re.search(r"lima +dead +- +-\s*\n", text)
    assert re.search(r"from \\ to +london +paris +tokyo +warsaw", text)
    assert re.search(r"warsaw +12% +30% +· +58%", text)
    assert "The reason for tokyo." in text


def test_a_wide_matrix_becomes_a_list(admin):
    text = shown(admin.set_sites([f"site-{number}" for number in range(50)]), 80)
    assert len(re.findall(r"(site-\d+) +\1 58%, site-\d+ 30%, site-\d+ 12%", text)) == 10
    assert "keep everything local" in text


def test_outside_text_is_neither_markup_nor_control_codes(admin):
    status = admin.set_sites(["[/bold]", "[red]x", ":smile:"])
    status["warnings"] = ["a peer said \x1b[2J"]
    text = shown(status, 100)
    assert all(text.count(name) >= 3 for name in ("[/bold]", "[red]x", ":smile:"))
    assert "a peer said \\x1b[2J" in text


def test_json_is_the_status_itself(admin):
    status = admin.set_sites(["a", "b", "c"])
    assert json.loads(nearload("status", admin.url.removeprefix("http://"), "--json").stdout) == status


def test_no_daemon_or_another_service_gets_one_line(admin):
    with Ports() as ports:
        refused = nearload("status", ports.address())
    admin.current = {"status": "fine"}
    other = nearload("status", admin.url)
    for done, cause in ((refused, "Connection refused"), (other, "no nearload status")):
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert cause in done.stderr


@pytest.mark.parametrize(("listen", "url"), [("0.0.0.0:9", "http://127.0.0.1:9"), ("[::]:9", "http://[::1]:9")])
def test_a_wildcard_is_reached_on_loopback(listen, url):
    assert admin_url(HostPort.parse(listen)) == url
