"""The servers that stand for peers in one HAProxy."""

from collections.abc import Mapping

from node.config import Config
from node.config.fields import HostPort
from node.dataplane.contract import REPORT_FAILING_S
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.dials import WINDOW, Dials
from node.dataplane.haproxy.resolver import Resolver
from node.dataplane.haproxy.runtime import Runtime
from node.dataplane.haproxy.stats import Reading, Row
from node.dataplane.haproxy.syntax import argument
from node.dataplane.haproxy.weights import Weights
from node.tls.credentials import server_name

LINGER_S = 5.0  # before the server of a peer that the plan has dropped is removed
PICKS_PER_WEIGHT = 10  # requests that a peer gets before its weight changes again
URGENT_FACTOR = 2  # unless it changes by as much as this
# Without a daemon, these checks are all that takes a dead peer out. A failed connection counts as one.
_CHECKS = "check inter 5s fastinter 1s downinter 1s rise 1 fall 3 observe layer4 error-limit 1 on-error fail-check"
_POOL = "pool-max-conn -1 pool-purge-delay 20s"


class PeerServers:
    def __init__(self, config: Config, resolver: Resolver) -> None:
        self._tls = config.tls
        self._resolver = resolver
        self._wanted_at: dict[str, float] = {}
        self._unresolved_at: dict[str, float] = {}
        self._picks_at_change: dict[str, int] = {}
        self._connect_s = config.timeouts.connect_s
        self._dials: dict[str, Dials] = {}

    def failing(self, reading: Reading, now: float) -> set[str]:
        down = {site: self._wanted_at.get(site, 0.0) for site, row in reading.peers.items() if _down(row)}
        return {site for site, at in (down | self._unresolved_at).items() if now - at < REPORT_FAILING_S}

    async def follow(
        self, runtime: Runtime, reading: Reading, weights: Weights, relays: Mapping[str, HostPort], now: float
    ) -> None:
        """Changes what differs from the reading, so it also restores what a reload has forgotten."""
        self._wanted_at = {site: self._wanted_at.get(site, now) for site in reading.peers}
        self._unresolved_at = {site: at for site, at in self._unresolved_at.items() if now - at < REPORT_FAILING_S}
        self._picks_at_change = {site: self._picks_at_change.get(site, 0) for site in reading.peers}
        self._dials = {site: self._dials.get(site) or Dials(self._connect_s) for site in reading.peers}
        for site, weight in weights.peers.items():
            self._wanted_at[site] = now
            if row := reading.peers.get(site):
                address = self._resolver.address(relays[site], row["addr"], not _down(row))
                await move_server(runtime, _server(site), row, address)
                if self._tls:
                    limit = self._dials[site].limit(row, now)
                    # While all stays local there is none, so that the peers can take over without a daemon.
                    await limit_server(runtime, _server(site), row, limit if weights.away else 0)
                await self._weigh(runtime, site, row, weight)
                if row.in_maintenance:
                    await _enable(runtime, site)
            elif address := self._resolver.address(relays[site]):
                await runtime.order(self._addition(site, address, weight), "New server registered")
                await _enable(runtime, site)
            elif self._resolver.unknown(relays[site].host):
                self._unresolved_at[site] = now
        if reading.home.number("uweight") != weights.home:
            await runtime.order(f"set weight {layout.PEERS}/{layout.HOME_SERVER} {weights.home}")
        for site, row in reading.peers.items():
            if site not in weights.peers:
                await _retire(runtime, site, row, now - self._wanted_at[site])

    async def _weigh(self, runtime: Runtime, site: str, row: Row, weight: int) -> None:
        """A new weight sends a server to the back of the line, so small changes in a row would starve a small share."""
        old, picks = row.number("uweight"), row.number("lbtot")
        urgent = max(old, weight) >= URGENT_FACTOR * min(old, weight)
        if weight != old and (urgent or not 0 <= picks - self._picks_at_change.get(site, 0) < PICKS_PER_WEIGHT):
            await runtime.order(f"set weight {_server(site)} {weight}")
            self._picks_at_change[site] = picks

    def _addition(self, site: str, address: HostPort, weight: int) -> str:
        command = f"add server {_server(site)} {address} weight {weight} {_CHECKS} {_POOL}"
        if self._tls:
            command += f" ssl verify required ca-file {argument(self._tls.ca)} crt {argument(self._tls.cert)}"
            # No `sni`: HAProxy does not retry a request when the certificate fails to match that.
            command += f" verifyhost {server_name(site)} check-ssl ssl-min-ver TLSv1.3 no-ssl-reuse"
            command += f" maxconn {WINDOW}"
        return command


def _server(site: str) -> str:
    return f"{layout.PEERS}/{layout.peer_server(site)}"


def _down(row: Row) -> bool:
    return not row.up and not row.in_maintenance


async def lift_limits(runtime: Runtime, reading: Reading) -> None:
    for site, row in reading.peers.items():
        await limit_server(runtime, _server(site), row, 0)


async def limit_server(runtime: Runtime, server: str, row: Row, limit: int) -> None:
    if row.number("slim") != limit:
        await runtime.order(f"set maxconn server {server} {limit}")


async def _enable(runtime: Runtime, site: str) -> None:
    await runtime.order(f"enable health {_server(site)}")
    await runtime.order(f"enable server {_server(site)}")


async def move_server(runtime: Runtime, server: str, row: Row, address: HostPort | None) -> None:
    if address and str(address) != row["addr"]:
        await runtime.order(f"set server {server} addr {address.host} port {address.port}", "change")


async def _retire(runtime: Runtime, site: str, row: Row, unwanted_s: float) -> None:
    if row.number("uweight"):
        await runtime.order(f"set weight {_server(site)} 0")
    elif unwanted_s < LINGER_S or row.number("scur"):
        return
    elif not row.in_maintenance:
        await runtime.order(f"disable server {_server(site)}")
    else:
        # HAProxy declines while connections remain, and is then asked again.
        await runtime.ask(f"del server {_server(site)}")
