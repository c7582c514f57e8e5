"""The status page in a real browser, served by the real admin API with a made-up status."""

import itertools
import math
import statistics

import pytest

from nearload.lab.rig.processes import wait_until

pytestmark = pytest.mark.system

FIVE = ["warsaw", "paris", "london", "tokyo", "lima"]
FIFTY = [f"{region}-{number}" for number in range(13) for region in ("europe", "us-east", "us-west", "asia")][:50]
MARKUP = ['<img src=x onerror="document.title=1">', "</svg><b>&amp;'\"", "__proto__", "constructor", "ż" * 32]


class Page:
    """Reads the page that the browser shows."""

    def __init__(self, browser):
        self.browser = browser

    def each(self, selector, expression="node.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map((node) => {expression})"
        return self.browser.execute_script(script, selector)

    def boxes(self, selector):
        return self.each(selector, "node.getBoundingClientRect().toJSON()")

    def places(self):
        where = "[node.parentNode.dataset.site, [node.cx.baseVal.value, node.cy.baseVal.value]]"
        return dict(self.each("#map .track", where))

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def open(self, url):
        self.browser.get(url)
        wait_until(self.places)


@pytest.fixture
def page(browser):
    yield Page(browser)
    browser.get("about:blank")
    # Script errors, missing files and breaches of the content security policy all land here.
    assert [entry["message"] for entry in browser.get_log("browser") if "503" not in entry["message"]] == []


def test_it_shows_the_whole_cluster(page, admin):
    status = admin.set_sites(FIVE)
    page.open(admin.url)
    assert page.each("#tiles b")[0::4] == ["4 of 5", "1.2%"]
    assert sorted(page.each("#map .label")) == sorted(FIVE)
    assert sorted(page.each("#sites td.reason")) == sorted(member["reason"] for member in status["members"])
    columns = page.each("#matrix thead th")
    shown = dict(zip(columns, page.each("#matrix tbody tr:last-child td"), strict=True))
    assert shown == {"warsaw": "58", "paris": "30", "london": "12", "tokyo": "", "lima": ""}
    assert sorted(page.each("#map .rate")) == ["14/s", "36/s"]
    assert page.each("#map .down", "node.dataset.site") == ["lima"]
    assert page.each(".series", "node.getTotalLength() > 200") == [True] * 3
    assert page.each("#exchanges td:nth-child(2)") == ["paris", "london", "tokyo"]


def test_names_and_warnings_stay_text(page, admin):
    admin.set_sites(MARKUP)["warnings"] = [MARKUP[0]]
    page.open(admin.url)
    assert sorted(page.each("#sites button")) == sorted(MARKUP)
    assert page.each("h1, .notice:not(noscript *)") == [MARKUP[0]] * 2
    assert page.browser.title == f"{MARKUP[0]} · nearload"
    assert page.each("[onerror], #sites b, #matrix b, #map b") == []
    assert not any("NaN" in text or "undefined" in text for text in page.each("main", "node.innerHTML"))


def test_fifty_sites_are_placed_by_round_trip_and_nothing_overlaps(page, admin):
    status = admin.set_sites(FIFTY)
    page.open(admin.url)
    places = page.places()
    measured = [(m["name"], other, ms) for m in status["members"] for other, ms in m["round_trips_ms"].items()]
    drawn = [math.dist(places[one], places[other]) for one, other, _ in measured]
    assert statistics.correlation(drawn, [ms for *_, ms in measured]) > 0.9
    assert len(page.each("#map .label")) >= 45
    for one, other in itertools.combinations(page.boxes("#map .label, #map .track"), 2):
        across = min(one["right"], other["right"]) - max(one["left"], other["left"])
        down = min(one["bottom"], other["bottom"]) - max(one["top"], other["top"])
        assert min(across, down) < 2


def test_a_large_cluster_can_be_narrowed_down(page, admin):
    admin.set_sites(FIFTY)
    page.open(admin.url)
    assert sorted(page.each("#matrix tbody th")) == sorted(FIFTY[::5])
    page.find("#all").click()
    assert len(page.each("#matrix tbody td")) == 50 * 50
    page.find("#filter").send_keys("EUROPE-0")
    assert page.each("#sites button") == ["europe-0"]
    page.find("#sites button").click()
    assert len(page.each("#map .flow:not(.faded)")) == 2
    assert len(page.each("#map .site:not(.faded)")) == 3


def test_it_follows_changes_and_says_when_it_is_stale(page, admin):
    admin.set_sites(FIVE[:1]).update(actual_fractions={})
    admin.points = []
    page.open(admin.url)
    admin.current = None
    wait_until(lambda: page.each("main.stale"))
    assert "it responded with 503" in page.each(".fault")[0]
    admin.set_sites(FIVE)
    wait_until(lambda: len(page.places()) == 5)
    assert page.each("main.stale, .fault") == []


def test_it_fits_a_phone_and_follows_dark_mode(page, admin):
    def brightness():
        return int(page.each("body", "getComputedStyle(node).backgroundColor.match(/\\d+/)[0]")[0])

    admin.set_sites(MARKUP)
    emulate = page.browser.execute_cdp_cmd
    emulate(
        "Emulation.setDeviceMetricsOverride", {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    )
    page.open(admin.url)
    assert page.each("html", "node.scrollWidth <= 390") == [True]
    light = brightness()
    emulate("Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": "dark"}]})
    assert brightness() < 50 < 200 < light
    emulate("Emulation.clearDeviceMetricsOverride", {})
