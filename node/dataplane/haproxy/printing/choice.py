"""Rules that choose a site for a user's request, as `Caps.choose` does. `cost_curves.py` writes what they read.

`allow` ends a frontend's rules, so each way out of the choice is one. The result is the tariff in `txn.chosen`.
"""

import math

from coordinator.routing.caps import MAX_RIVALS
from node.config.services import DEFAULT
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.layout import COST_CURVES, COUNTS, LOCAL_ID, RANGES, Acl, Count
from node.dataplane.haproxy.maps import CAPS, FLOOR, FORCED_PICK_KEY, ID, NS_PER_MS
from node.dataplane.haproxy.printing.fragments import ENABLE_LOG, STAY_LOCAL, InstanceConfig, Lines, found, when

_GOLDEN_STEP = round(layout.SHARE_SCALE * (math.sqrt(5) - 1) / 2)


def part(variable: str, number: int) -> str:
    return f"var({variable}),field({number},/)"


def local_busy_acl(site: InstanceConfig) -> str:
    in_flight = f"var(txn.here){site.add_base}" if site.config.services else f"be_conn({layout.LOCAL})"
    return f"acl crowded {in_flight} -m int -u {Acl.LOCAL_BUSY}"


def consume_forced_pick(forced_pick: str) -> Lines:
    yield f"http-request del-map({RANGES}) %[{part(forced_pick, FORCED_PICK_KEY)}] if {found(forced_pick)}"
    yield f"{ENABLE_LOG} if {found(forced_pick)}"


def choose(site: InstanceConfig) -> Lines:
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
    yield "# A ticket is for one request, and puts a site on trial."
    yield f"http-request set-var(txn.ticket) int({layout.SITE_FORCED_PICKS}){site.add_base},map_int({RANGES}) unless held"
    yield from consume_forced_pick("txn.ticket")
    yield f"http-request set-var(txn.chosen) var(txn.ticket) if {found('txn.ticket')}"
    yield f"http-request allow if {found('txn.ticket')}"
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
        # The first may be home. The rest are in the order of their floors, so one that is too dear ends the search.
        test = "sub(txn.best) -m int lt 0" if number else "add(0) -m found"
        yield f"http-request allow unless {{ {cost_curve},field({FLOOR},/),set-var(txn.price),{test} }}"
        yield from _price(site, may_be_local=not number)
        yield "http-request set-var(txn.chosen) var(txn.tariff) if cheaper"
        yield "http-request set-var(txn.best) var(txn.price) if cheaper"


def to_peers(site: InstanceConfig) -> Lines:
    yield f"acl away {part('txn.chosen', ID)} -m int gt {LOCAL_ID}"
    if site.config.services:
        yield f"use_backend {layout.PEERS}.%[var(txn.service)] if away !{site.only(DEFAULT)}"
    yield f"use_backend {layout.PEERS} if away"


def _cost_curve(site: InstanceConfig) -> str:
    return f"{site.add_base},map({COST_CURVES})"


def _price(site: InstanceConfig, may_be_local: bool) -> Lines:
    """Adds to the floor in `txn.price` what the requests beyond each cap of `txn.cost_curve` cost."""
    steps = f"mul({layout.LOAD_STEPS})"
    yield "http-request set-var(txn.load) int(0)"
    yield f"http-request set-var(txn.load) {part('txn.tariff', ID)}{site.add_base},table_conn_cur({COUNTS}),{steps}"
    if may_be_local:
        yield f"http-request set-var(txn.load) var(txn.here),{steps} if {{ {part('txn.tariff', ID)} -m int {LOCAL_ID} }}"
    for cap in CAPS:
        beyond = f"{{ {part('txn.tariff', cap)},neg,add(txn.load),set-var(txn.beyond) -m int gt 0 }}"
        slope = part("txn.tariff", cap + 1)
        yield f"http-request set-var(txn.price) {slope},mul(txn.beyond),add(txn.price) if {beyond}"


def _follow_key(site: InstanceConfig) -> Lines:
    yield "# Where the key has run here, where its first request went, and where its last one was answered."
    for service, config in site.services.items():
        if config.affinity:
            for role, column in ((layout.LOCAL, "server_id"), (layout.SITES, "gpt0"), (layout.SITES, "server_id")):
                place = f"var(txn.key),table_{column}({layout.section(role, service)})"
                yield f"http-request set-var(txn.place) {place}{when(site.only(service), f'{{ {place} -m int gt 0 }}')}"
            if (worth_ms := config.affinity.worth_ms) is not None:
                yield f"http-request set-var(txn.worth) int({round(worth_ms * NS_PER_MS)}){when(site.only(service))}"
    yield f"http-request set-var(txn.place) int({LOCAL_ID}) if {{ var(txn.place) -m int lt {layout.FIRST_PEER_ID} }}"
    yield "# A site that may not be used has no tariff."
    yield f"http-request set-var(txn.chosen) var(txn.place){_cost_curve(site)}"
    yield f"http-request set-var(txn.held) var(txn.place),set-var(txn.planned) if {found('txn.chosen')}"
    yield "http-request set-var(txn.margin) var(txn.worth) if held"
    yield f"http-request allow if held waits || held !{found('txn.worth')}"
    yield "# After a reload none has one for a moment, which is no reason to forget the place."
    unsteered = f"!{{ int(0){_cost_curve(site)} -m found }}"
    yield f"http-request unset-var(txn.key) if {{ var(txn.place) -m int gt {LOCAL_ID} }} {unsteered}"
