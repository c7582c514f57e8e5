"""The servers that stand for a service's peers in one HAProxy."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from node.config.fields import HostPort
from node.dataplane.contract import REPORT_FAILING_S
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.dials import MAX_HANDSHAKES, HandshakeLimiter
from node.dataplane.haproxy.runtime import RuntimeApi
from node.dataplane.haproxy.samples import LoggedRequest
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.stats import Key, ServiceStats, StatsRow
from node.dataplane.haproxy.syntax import argument
from node.dataplane.haproxy.weights import Weights
from node.tls.credentials import server_name

LINGER_S = 5.0  # before the server of a peer that the plan has dropped is removed
PICKS_PER_WEIGHT = 10  # requests that a peer gets before its weight changes again
URGENT_FACTOR = 2  # unless it changes by as much as this
WARN_S = 10.0  # after the last relay that failed
FIRST_SNI_AUTO = (3, 3)
_REFUSALS = {"misdirected": "it refuses them as not meant for it", "untrusted": "it does not serve this site"}
# Without a daemon, these checks are all that takes a dead peer out. A failed connection counts as one.
_CHECKS = "check inter 5s fastinter 1s downinter 1s rise 1 fall 3 observe layer4 error-limit 1 on-error fail-check"
_POOL = "pool-max-conn -1 pool-purge-delay 20s"


class PeerServers:
    def __init__(self, service: HAProxyService, resolver: AddressBook) -> None:
        self._service, self._resolver = service, resolver
        self._section = layout.section(layout.PEERS, service.name)
        self._wanted_at: dict[str, float] = {}
        self._unusable: dict[str, tuple[float, str]] = {}
        """When, and why, each was last found so."""
        self._unanswered_at: dict[str, float] = {}
        self._picks_at_change: dict[str, int] = {}
        self._dials: dict[str, HandshakeLimiter] = {}

    def note(self, growth: Counter[Key], samples: Iterable[LoggedRequest], now: float) -> None:
        """A check passes as soon as the handshake is sent, so only requests show what goes wrong after that."""
        for kind, *site in growth:
            if kind == "answered":
                self._unanswered_at.pop(site[0], None)
            elif kind == "unanswered" and not growth["answered", site[0]]:
                self._unanswered_at[site[0]] = now
        for sample in samples:
            if sample.refusal in _REFUSALS and not sample.server.startswith(layout.INTERNAL_PREFIX):
                self._unusable[layout.site_of(sample.server)] = now, _REFUSALS[sample.refusal]

    def failing(self, reading: ServiceStats, now: float) -> set[str]:
        return {site for site, (at, _) in self._troubles(reading).items() if now - at < REPORT_FAILING_S}

    def warnings(self, reading: ServiceStats, now: float) -> Iterator[str]:
        cause = "the last requests got no answer, or a 502 or 503"
        troubles = {site: (at, cause) for site, at in self._unanswered_at.items()} | self._troubles(reading)
        return (
            f"relaying to {site!r} fails: {why}" for site, (at, why) in sorted(troubles.items()) if now - at < WARN_S
        )

    def _troubles(self, reading: ServiceStats) -> dict[str, tuple[float, str]]:
        down = {site: row for site, row in reading.peers.items() if _down(row)}
        return self._unusable | {site: (self._wanted_at.get(site, -math.inf), row.cause) for site, row in down.items()}

    async def follow(
        self, runtime: RuntimeApi, reading: ServiceStats, weights: Weights, relays: Mapping[str, HostPort], now: float
    ) -> dict[str, int | None]:
        """Changes what differs from the reading, so it also restores what a reload has forgotten.

        Returns the peers that can take requests, each with the most that may be there at once.
        """
        config, ready = self._service.config, dict[str, int | None]()
        self._wanted_at = {site: self._wanted_at.get(site, now) for site in reading.peers}
        self._unusable = {site: why for site, why in self._unusable.items() if now - why[0] < WARN_S}
        self._unanswered_at = {site: at for site, at in self._unanswered_at.items() if now - at < WARN_S}
        self._picks_at_change = {site: self._picks_at_change.get(site, 0) for site in reading.peers}
        self._dials = {
            site: self._dials.get(site) or HandshakeLimiter(config.timeouts.connect_s) for site in reading.peers
        }
        for site, weight in weights.peers.items():
            self._wanted_at[site], server = now, self._server(site)
            if row := reading.peers.get(site):
                await move_server(
                    runtime, server, row, self._resolver.address(relays[site], row["addr"], not _down(row))
                )
                limit = self._dials[site].limit(row, now) if config.tls else None
                # While all stays local there is none, so that the peers can take over without a daemon.
                await limit_server(runtime, server, row, limit if limit and weights.away else 0)
                await self._weigh(runtime, site, row, weight)
                if row.in_maintenance:
                    await _enable(runtime, server)
                if not _down(row):
                    ready[site] = limit
            elif address := self._resolver.address(relays[site]):
                await runtime.execute(self._addition(runtime, site, address, weight), "New server registered")
                await _enable(runtime, server)
                ready[site] = MAX_HANDSHAKES if config.tls else None
            elif self._resolver.unknown(relays[site].host):
                self._unusable[site] = now, f"the name {relays[site].host} does not resolve"
        if reading.home.number("uweight") != weights.home:
            await runtime.execute(f"set weight {self._section}/{layout.FALLBACK_SERVER} {weights.home}")
        for site, row in reading.peers.items():
            if site not in weights.peers:
                await _retire(runtime, self._server(site), row, now - self._wanted_at[site])
        return ready

    async def lift_limits(self, runtime: RuntimeApi, reading: ServiceStats) -> None:
        for site, row in reading.peers.items():
            await limit_server(runtime, self._server(site), row, 0)

    async def _weigh(self, runtime: RuntimeApi, site: str, row: StatsRow, weight: int) -> None:
        """A new weight sends a server to the back of the line, so small changes in a row would starve a small share."""
        old, picks = row.number("uweight"), row.number("lbtot")
        urgent = max(old, weight) >= URGENT_FACTOR * min(old, weight)
        if weight != old and (urgent or not 0 <= picks - self._picks_at_change.get(site, 0) < PICKS_PER_WEIGHT):
            await runtime.execute(f"set weight {self._server(site)} {weight}")
            self._picks_at_change[site] = picks

    def _addition(self, runtime: RuntimeApi, site: str, address: HostPort, weight: int) -> str:
        command = (
            f"add server {self._server(site)} {address} id {layout.peer_id(site)} weight {weight} {_CHECKS} {_POOL}"
        )
        if tls := self._service.config.tls:
            command += f" ssl verify required ca-file {argument(runtime.ca_file)} crt {argument(tls.cert)}"
            # No `sni`: HAProxy does not retry a request when the certificate fails to match that.
            command += (
                f" verifyhost {server_name(site)} check-ssl ssl-min-ver TLSv1.3 no-ssl-reuse maxconn {MAX_HANDSHAKES}"
            )
            if runtime.version >= FIRST_SNI_AUTO:  # which sends the user's Host, and verifies that instead
                command += " no-sni-auto no-check-sni-auto"
        return command

    def _server(self, site: str) -> str:
        return f"{self._section}/{layout.peer_server(site)}"


def _down(row: StatsRow) -> bool:
    return not row.up and not row.in_maintenance


async def limit_server(runtime: RuntimeApi, server: str, row: StatsRow, limit: int) -> None:
    if row.number("slim") != limit:
        await runtime.execute(f"set maxconn server {server} {limit}")


async def _enable(runtime: RuntimeApi, server: str) -> None:
    await runtime.execute(f"enable health {server}")
    await runtime.execute(f"enable server {server}")


async def move_server(runtime: RuntimeApi, server: str, row: StatsRow, address: HostPort | None) -> None:
    if address and str(address) != row["addr"]:
        await runtime.execute(f"set server {server} addr {address.host} port {address.port}", "change")


async def _retire(runtime: RuntimeApi, server: str, row: StatsRow, unwanted_s: float) -> None:
    if row.number("uweight"):
        await runtime.execute(f"set weight {server} 0")
    elif unwanted_s < LINGER_S or row.number("scur"):
        return
    elif not row.in_maintenance:
        await runtime.execute(f"disable server {server}")
    else:
        # HAProxy declines while connections remain, and is then asked again.
        await runtime.ask(f"del server {server}")
