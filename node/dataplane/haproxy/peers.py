"""Keeps the servers of one service's `peers` section up to date: one for each other site that may get its requests.

`steered.py` calls `PeerServers` at each poll. It adds and removes servers through the runtime API, so peers join and
leave without a reload, and it sets each server's address, weight and limit.

The weights follow the plan, which gives the share of this site's requests that each site should run. In format 2 the
maps choose a request's site, and the weights matter only when that site fails. In format 1 the weights choose.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from coordinator.routing.plan import Plan
from node.config.fields import HostPort
from node.dataplane.contract import REPORT_FAILING_S
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.runtime import RuntimeApi, argument
from node.dataplane.haproxy.samples import LoggedRequest
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.stats import CounterKey, ServiceStats, StatsRow
from node.tls.credentials import server_name

MAX_WEIGHT = 256
"""The largest weight that HAProxy accepts."""
NEAREST_KEPT = 16
"""The nearest peers, which have a server even without a share, so that they can be used at once."""
STANDBY_PEERS = 3
"""The nearest peers that take over if every local backend dies while the plan relays nothing."""
PICKS_PER_WEIGHT = 10
"""The requests that a peer must get before its weight changes again."""
URGENT_FACTOR = 2
"""A weight that changes by this factor or more is set at once."""
LINGER_S = 5.0
"""How long the server of a peer that is no longer wanted is kept, in case the peer returns."""
WARN_S = 10.0
"""How long a warning stands after the last failed relay."""

MAX_HANDSHAKES = 32
"""The TLS handshakes that may be under way with one peer."""
CALM_S = 2.0
"""After this long with few handshakes and with the limit not reached, a peer's limit gets headroom."""
HEADROOM = 2
"""Multiplies the established connections, so that traffic can still grow under the limit that a dead daemon leaves."""

FIRST_SNI_AUTO = (3, 3)
"""The first HAProxy version that, by default, sends the user's Host as the SNI and verifies that name."""
# The values of `Nearload-Refused` which mean that the peer will go on refusing.
_REFUSALS = {"misdirected": "it refuses them as not meant for it", "untrusted": "it does not serve this site"}
# Without a daemon, only these checks take a dead peer out. A failed connection counts as a failed check.
_CHECKS = "check inter 5s fastinter 1s downinter 1s rise 1 fall 3 observe layer4 error-limit 1 on-error fail-check"
_POOL = "pool-max-conn -1 pool-purge-delay 20s"


class Weights(NamedTuple):
    """A plan in the whole numbers that HAProxy takes."""

    relayed_share: int
    """The share of requests to send to the `peers` section, out of SHARE_SCALE."""
    fallback: int
    """The weight of the server in `peers` that leads back to the local backends."""
    peers: Mapping[str, int]
    """The weight of every peer that should have a server."""


def weights_for(plan: Plan, also: Iterable[str] = ()) -> Weights:
    """The weights for a plan. The peers in `also` get a server even without a share.

    The largest share gets MAX_WEIGHT, so a share of 1% has a weight of at least 3.
    """
    others = {site: target for site, target in plan.targets.items() if site != plan.site}
    nearest = heapq.nsmallest(NEAREST_KEPT, others, key=lambda site: others[site].rtt_ms)
    shares = {site: share for site, share in plan.fractions.items() if site in others}
    peers = {site: 0 for site in (*nearest, *also) if site in others}
    if not shares:
        standby = [site for site in nearest if not others[site].limited][:STANDBY_PEERS]
        return Weights(0, 1, peers | dict.fromkeys(standby, MAX_WEIGHT))
    largest = max(shares.values())
    peers |= {site: round(MAX_WEIGHT * share / largest) for site, share in shares.items()}
    fallback = int(plan.fractions.get(plan.site, 0.0) > 0)
    total = sum(peers.values())
    # The fallback server's weight brings some requests back, so that many more are sent to `peers`.
    relayed_share = round(layout.SHARE_SCALE * sum(shares.values()) * (total + fallback) / total)
    return Weights(min(layout.SHARE_SCALE, relayed_share), fallback, peers)


class HandshakeLimiter:
    """Paces the TLS handshakes with one peer by limiting the requests in flight there, which is HAProxy's only lever.

    HAProxy opens a connection for every request that finds no idle one. After a reload, or when relaying begins, that
    is every request until the first handshakes end. Hundreds at once delay each other until all time out, and the peer
    is marked down. So the limit lets a new handshake begin only as an earlier one ends.
    """

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._begun = self._ended = 0
        self._under_way = 0.0
        self._read_at = self._busy_at = -math.inf

    def limit(self, row: StatsRow, now: float) -> int:
        """The `maxconn` for the peer's server, given its latest statistics."""
        begun = row.number("connect")
        ended = sum(map(row.number, ("ssl_sess", "ssl_reused_sess", "ssl_failed_handshake")))
        if begun < self._begun:  # HAProxy has been reloaded
            self._begun = self._ended = 0
            self._under_way = 0.0
        # A connection that fails before its handshake is never counted as ended, so the estimate decays.
        earlier = self._under_way * math.exp((self._read_at - now) / self._timeout_s)
        in_flight = row.number("scur")
        connections = in_flight + row.number("srv_icur")
        self._under_way = min(in_flight, max(0.0, earlier + (begun - self._begun) - (ended - self._ended)))
        self._begun, self._ended, self._read_at = begun, ended, now
        if self._under_way >= MAX_HANDSHAKES / 4 or in_flight >= row.number("slim") > 0:
            self._busy_at = now
        established = connections - round(self._under_way)
        if now - self._busy_at > CALM_S:
            return MAX_HANDSHAKES + HEADROOM * established
        # A limit below the open connections would also keep requests from the established ones.
        return max(connections, established + MAX_HANDSHAKES)


class PeerServers:
    """One service's peers in one HAProxy instance. It outlives a reload, and so do its warnings."""

    def __init__(self, service: HAProxyService, addresses: AddressBook) -> None:
        self._service = service
        self._addresses = addresses
        self._section = layout.section(layout.PEERS, service.name)
        self._wanted_at: dict[str, float] = {}
        self._unusable: dict[str, tuple[float, str]] = {}
        """When each peer was last found unusable, and why."""
        self._no_response_at: dict[str, float] = {}
        """When a relay to each peer last failed, if none has succeeded since."""
        self._picks_at_change: dict[str, int] = {}
        """How often HAProxy had picked each peer when its weight last changed."""
        self._handshakes: dict[str, HandshakeLimiter] = {}

    def observe(self, growth: Counter[CounterKey], samples: Iterable[LoggedRequest], now: float) -> None:
        """Notes failed relays. A health check passes with the TLS handshake, so only requests show later faults."""
        for kind, *site in growth:
            if kind == "responded":
                self._no_response_at.pop(site[0], None)
            elif kind == "no response" and not growth["responded", site[0]]:
                self._no_response_at[site[0]] = now
        for sample in samples:
            if sample.refusal in _REFUSALS and not sample.server.startswith(layout.INTERNAL_PREFIX):
                self._unusable[layout.site_of(sample.server)] = now, _REFUSALS[sample.refusal]

    def failing(self, reading: ServiceStats, now: float) -> set[str]:
        """The peers that the next plan should leave out."""
        return {site for site, (at, _) in self._faults(reading).items() if now - at < REPORT_FAILING_S}

    def warnings(self, reading: ServiceStats, now: float) -> Iterator[str]:
        no_response = "the last requests got no response, or a 502 or 503"
        faults = {site: (at, no_response) for site, at in self._no_response_at.items()} | self._faults(reading)
        for site, (at, cause) in sorted(faults.items()):
            if now - at < WARN_S:
                yield f"relaying to {site!r} fails: {cause}"

    def _faults(self, reading: ServiceStats) -> dict[str, tuple[float, str]]:
        down = {site: row for site, row in reading.peers.items() if row.fails_checks}
        return self._unusable | {site: (self._wanted_at.get(site, -math.inf), row.cause) for site, row in down.items()}

    async def follow(
        self, runtime: RuntimeApi, reading: ServiceStats, weights: Weights, relays: Mapping[str, HostPort], now: float
    ) -> dict[str, int | None]:
        """Makes the servers match `weights` and the addresses in `relays`.

        It changes whatever differs from the reading, so it also restores the servers that a reload has dropped.
        Returns the peers that can take requests, each with its limit on requests in flight, if it has one.
        """
        self._prune(reading, now)
        tls = self._service.config.tls
        ready: dict[str, int | None] = {}
        for site, weight in weights.peers.items():
            self._wanted_at[site] = now
            server = self._server(site)
            if row := reading.peers.get(site):
                address = self._addresses.choose_one(relays[site], row["addr"], not row.fails_checks)
                await move_server(runtime, server, row, address)
                limit = self._handshakes[site].limit(row, now) if tls else None
                # While nothing is relayed the server has no limit, so that it can take over without a daemon.
                await limit_server(runtime, server, row, limit if limit and weights.relayed_share else 0)
                await self._set_weight(runtime, site, row, weight)
                if row.in_maintenance:
                    await _enable(runtime, server)
                if not row.fails_checks:
                    ready[site] = limit
            elif address := self._addresses.choose_one(relays[site]):
                await self._add(runtime, site, address, weight)
                ready[site] = MAX_HANDSHAKES if tls else None
            elif self._addresses.is_unresolvable(relays[site].host):
                self._unusable[site] = now, f"the name {relays[site].host} does not resolve"
        if reading.fallback.number("uweight") != weights.fallback:
            await runtime.execute(f"set weight {self._section}/{layout.FALLBACK_SERVER} {weights.fallback}")
        for site, row in reading.peers.items():
            if site not in weights.peers:
                await _retire(runtime, self._server(site), row, now - self._wanted_at[site])
        return ready

    async def lift_limits(self, runtime: RuntimeApi, reading: ServiceStats) -> None:
        for site, row in reading.peers.items():
            await limit_server(runtime, self._server(site), row, 0)

    def _prune(self, reading: ServiceStats, now: float) -> None:
        """Keeps state for exactly the peers that have a server, and forgets old faults."""
        connect_s = self._service.config.timeouts.connect_s
        self._wanted_at = {site: self._wanted_at.get(site, now) for site in reading.peers}
        self._picks_at_change = {site: self._picks_at_change.get(site, 0) for site in reading.peers}
        self._handshakes = {site: self._handshakes.get(site) or HandshakeLimiter(connect_s) for site in reading.peers}
        self._unusable = {site: (at, cause) for site, (at, cause) in self._unusable.items() if now - at < WARN_S}
        self._no_response_at = {site: at for site, at in self._no_response_at.items() if now - at < WARN_S}

    async def _set_weight(self, runtime: RuntimeApi, site: str, row: StatsRow, weight: int) -> None:
        """A new weight moves a server to the back of the round robin, so frequent changes would starve a small one."""
        old, picks = row.number("uweight"), row.number("lbtot")
        is_urgent = max(old, weight) >= URGENT_FACTOR * min(old, weight)
        changed_lately = 0 <= picks - self._picks_at_change.get(site, 0) < PICKS_PER_WEIGHT
        if weight != old and (is_urgent or not changed_lately):
            await runtime.execute(f"set weight {self._server(site)} {weight}")
            self._picks_at_change[site] = picks

    async def _add(self, runtime: RuntimeApi, site: str, address: HostPort, weight: int) -> None:
        server = self._server(site)
        command = f"add server {server} {address} id {layout.peer_id(site)} weight {weight} {_CHECKS} {_POOL}"
        if tls := self._service.config.tls:
            command += f" ssl verify required ca-file {argument(runtime.ca_file)} crt {argument(tls.cert)}"
            # No `sni`: HAProxy does not retry a request when the certificate fails to match the SNI.
            command += f" verifyhost {server_name(site)} check-ssl ssl-min-ver TLSv1.3 no-ssl-reuse"
            command += f" maxconn {MAX_HANDSHAKES}"
            if runtime.version >= FIRST_SNI_AUTO:
                command += " no-sni-auto no-check-sni-auto"
        await runtime.execute(command, "New server registered")
        await _enable(runtime, server)

    def _server(self, site: str) -> str:
        return f"{self._section}/{layout.peer_server(site)}"


async def limit_server(runtime: RuntimeApi, server: str, row: StatsRow, limit: int) -> None:
    """Sets a server's `maxconn`, unless its statistics `row` shows that it has that limit already."""
    if row.number("slim") != limit:
        await runtime.execute(f"set maxconn server {server} {limit}")


async def move_server(runtime: RuntimeApi, server: str, row: StatsRow, address: HostPort | None) -> None:
    """Sets a server's address, unless none is known or its statistics `row` shows that it has it already."""
    if address and str(address) != row["addr"]:
        await runtime.execute(f"set server {server} addr {address.host} port {address.port}", "change")


async def _enable(runtime: RuntimeApi, server: str) -> None:
    await runtime.execute(f"enable health {server}")
    await runtime.execute(f"enable server {server}")


async def _retire(runtime: RuntimeApi, server: str, row: StatsRow, unwanted_s: float) -> None:
    """Takes the next step in removing a server: weight 0, then a wait, then maintenance, then deletion."""
    if row.number("uweight"):
        await runtime.execute(f"set weight {server} 0")
    elif unwanted_s < LINGER_S or row.number("scur"):
        return
    elif not row.in_maintenance:
        await runtime.execute(f"disable server {server}")
    else:
        # HAProxy declines while connections remain. The next poll then asks again.
        await runtime.ask(f"del server {server}")
