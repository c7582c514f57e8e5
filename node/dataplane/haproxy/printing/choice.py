"""Rules that choose the site for a user's request. They do in HAProxy what `ProxyRules.choose` does in Python.

The daemon keeps a *cost curve* for each site in a map: the price of one more request, given the requests in flight
there. `maps.py` describes the entries. The rules go through these steps, and stop at the first that decides:

1. A request on a `local` route, or with connection-based authentication, stays local.
2. A request with an affinity entry goes to that entry's site, unless `affinity.worth_ms` lets it compare prices.
3. Any other request stays local while too few are in flight for a peer to be better.
4. If outlier detection has left a *forced pick*, the request takes it, and goes to the site that it names.
5. The request draws its planned site from the shares, and moves to the cheapest of the *rivals* (the local site and
   the cheapest few peers) if that saves more than a margin.

`http-request allow` ends a frontend's rules, so it serves as "return". The result is the map entry in `txn.chosen`,
which is unset or names the local site for a request that stays.
"""

import math

from coordinator.routing.cost_curves import MAX_RIVALS
from node.config.services import DEFAULT
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.layout import COST_CURVES, COUNTS, LOCAL_ID, RANGES, Acl, Count
from node.dataplane.haproxy.maps import CAPS, FLOOR, FORCED_PICK_KEY, ID, LOAD_STEPS, NS_PER_MS
from node.dataplane.haproxy.printing.fragments import ENABLE_LOG, STAY_LOCAL, InstanceConfig, Lines, found, when

_GOLDEN_STEP = round(layout.SHARE_SCALE * (math.sqrt(5) - 1) / 2)
"""Multiples of the golden ratio are a low-discrepancy sequence, so the shares hold over a few dozen draws."""


def part(variable: str, number: int) -> str:
    """The expression for one of the slash-separated parts of a map entry that is held in a variable."""
    return f"var({variable}),field({number},/)"


def local_busy_acl(site: InstanceConfig) -> str:
    """Declares the ACL `crowded`: enough local requests are in flight that a peer may be better."""
    in_flight = f"var(txn.here){site.add_base}" if site.config.services else f"be_conn({layout.LOCAL})"
    return f"acl crowded {in_flight} -m int -u {Acl.LOCAL_BUSY}"


def consume_forced_pick(forced_pick: str) -> Lines:
    """Deletes the forced pick in this variable from its map, and has the request logged."""
    yield f"http-request del-map({RANGES}) %[{part(forced_pick, FORCED_PICK_KEY)}] if {found(forced_pick)}"
    yield f"{ENABLE_LOG} if {found(forced_pick)}"


def choose(site: InstanceConfig) -> Lines:
    """The rules for all five steps. They also count the request in the counting table."""

    def count(kind: Count) -> str:
        return f"http-request track-sc0 int({kind}){site.add_base} table {COUNTS}"

    yield "# Only the first rule that tracks a request counts it."
    yield f"{count(Count.WAITING)} if waits || login"
    yield f"{count(Count.PINNED)} if pinned"
    yield f"{STAY_LOCAL} if pinned || login"
    yield "http-request allow if pinned || login"
    yield "acl held var(txn.held) -m found"
    if site.has_affinity:
        yield from _follow_key(site)
    yield "http-request allow if waits"
    yield f"{count(Count.MOVABLE)} unless held"
    yield "http-request allow unless held || crowded"
    yield "# A ticket is a forced pick: it sends one request to a site that outlier detection is probing."
    forced_pick = f"int({layout.SITE_FORCED_PICKS}){site.add_base},map_int({RANGES})"
    yield f"http-request set-var(txn.ticket) {forced_pick} unless held"
    yield from consume_forced_pick("txn.ticket")
    yield f"http-request set-var(txn.chosen) var(txn.ticket) if {found('txn.ticket')}"
    yield f"http-request allow if {found('txn.ticket')}"
    yield from _cheapest_site(site)


def _cheapest_site(site: InstanceConfig) -> Lines:
    """Step 5. `txn.tariff` is the cost curve being priced, and `txn.best` is the price to beat."""
    yield "# Steps of the golden ratio follow the shares evenly."
    draw = f"sc0_http_req_cnt,mul({_GOLDEN_STEP}),and({layout.SHARE_SCALE - 1}){site.add_base},map_int({RANGES})"
    yield f"http-request set-var(txn.planned) {draw} unless held"
    yield f"http-request set-var(txn.chosen) var(txn.planned){_cost_curve(site)},set-var(txn.tariff)"
    yield f"http-request allow unless {found('txn.chosen')}"
    yield f"http-request set-var(txn.rivals) int(0){_cost_curve(site)}"
    yield f"http-request set-var(txn.margin,ifnotset) {part('txn.rivals', 1)}"
    yield f"http-request set-var(txn.price) {part('txn.tariff', FLOOR)}"
    yield from _price(site, may_be_local=True)
    yield "http-request set-var(txn.best) var(txn.price),sub(txn.margin)"
    yield "acl cheaper var(txn.price),sub(txn.best) -m int lt 0"
    for number in range(1 + MAX_RIVALS):
        cost_curve = f"{part('txn.rivals', 2 + number)}{_cost_curve(site)},set-var(txn.tariff)"
        # The first rival may be the local site. The rest are sorted by floor, so too high a floor ends the search.
        test = "sub(txn.best) -m int lt 0" if number else "add(0) -m found"
        yield f"http-request allow unless {{ {cost_curve},field({FLOOR},/),set-var(txn.price),{test} }}"
        yield from _price(site, may_be_local=not number)
        yield "http-request set-var(txn.chosen) var(txn.tariff) if cheaper"
        yield "http-request set-var(txn.best) var(txn.price) if cheaper"


def to_peers(site: InstanceConfig) -> Lines:
    """Sends a request whose chosen site is a peer to its service's `peers` section."""
    yield f"acl away {part('txn.chosen', ID)} -m int gt {LOCAL_ID}"
    if site.config.services:
        yield f"use_backend {layout.PEERS}.%[var(txn.service)] if away !{site.only(DEFAULT)}"
    yield f"use_backend {layout.PEERS} if away"


def _cost_curve(site: InstanceConfig) -> str:
    """Converters from a site's id to its cost curve. The id 0 gives the list of rivals."""
    return f"{site.add_base},map({COST_CURVES})"


def _price(site: InstanceConfig, may_be_local: bool) -> Lines:
    """Adds to the floor in `txn.price` the cost of the requests beyond each cap of the curve in `txn.tariff`."""
    steps = f"mul({LOAD_STEPS})"
    yield "http-request set-var(txn.load) int(0)"
    yield f"http-request set-var(txn.load) {part('txn.tariff', ID)}{site.add_base},table_conn_cur({COUNTS}),{steps}"
    if may_be_local:
        is_local = f"{{ {part('txn.tariff', ID)} -m int {LOCAL_ID} }}"
        yield f"http-request set-var(txn.load) var(txn.here),{steps} if {is_local}"
    for cap in CAPS:
        beyond = f"{{ {part('txn.tariff', cap)},neg,add(txn.load),set-var(txn.beyond) -m int gt 0 }}"
        slope = part("txn.tariff", cap + 1)
        yield f"http-request set-var(txn.price) {slope},mul(txn.beyond),add(txn.price) if {beyond}"


def _follow_key(site: InstanceConfig) -> Lines:
    """Step 2. Sets `txn.held` to the id of the site in the key's affinity entry, if that site may be used."""
    yield "# The key's local backend, the site of its first request, and that of its last response. The last wins."
    for service, config in site.services.items():
        if config.affinity:
            for role, column in ((layout.LOCAL, "server_id"), (layout.SITES, "gpt0"), (layout.SITES, "server_id")):
                entry = f"var(txn.key),table_{column}({layout.section(role, service)})"
                yield f"http-request set-var(txn.place) {entry}{when(site.only(service), f'{{ {entry} -m int gt 0 }}')}"
            if (worth_ms := config.affinity.worth_ms) is not None:
                yield f"http-request set-var(txn.worth) int({round(worth_ms * NS_PER_MS)}){when(site.only(service))}"
    yield f"http-request set-var(txn.place) int({LOCAL_ID}) if {{ var(txn.place) -m int lt {layout.FIRST_PEER_ID} }}"
    yield "# A site that may not be used has no cost curve."
    yield f"http-request set-var(txn.chosen) var(txn.place){_cost_curve(site)}"
    yield f"http-request set-var(txn.held) var(txn.place),set-var(txn.planned) if {found('txn.chosen')}"
    yield "http-request set-var(txn.margin) var(txn.worth) if held"
    yield f"http-request allow if held waits || held !{found('txn.worth')}"
    yield "# Just after a reload no site has one. The request then runs locally, without changing its affinity entry."
    unsteered = f"!{{ int(0){_cost_curve(site)} -m found }}"
    yield f"http-request unset-var(txn.key) if {{ var(txn.place) -m int gt {LOCAL_ID} }} {unsteered}"
