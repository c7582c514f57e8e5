"""What is one for the whole process, whatever service a request is for."""

import ipaddress
from functools import lru_cache

from node.config import Config
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.http.heads import RequestHead
from node.dataplane.builtin.http.streams import Client
from node.dataplane.builtin.proxy.access_log import AccessLog
from node.dataplane.builtin.proxy.rewrite import server_timing
from node.peer.relay_headers import encode_name
from node.process.event_loop import Tasks
from node.tls.credentials import Credentials, peer_name

VERIFY_EVERY_S = 1.0
REMEMBERED_ADDRESSES = 4096
MAX_PROXIES = 16
MAX_ADDRESS_BYTES = 64


class ProxyContext:
    def __init__(self, config: Config, credentials: Credentials | None, runtime: Runtime) -> None:
        self.name = config.name
        self.encoded_name = encode_name(config.name)
        self.local_timing = server_timing(self.encoded_name, 0, 0)
        self.credentials = credentials
        self.runtime = runtime
        self.tasks = Tasks()
        self.access_log: AccessLog | None = None
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.runtime.limits, self.runtime.timeouts = config.limits, config.timeouts
        self.server_timing = config.server_timing
        self.trusted_proxies = config.trusted_proxies
        self.trusts = lru_cache(REMEMBERED_ADDRESSES)(self._trusts)

    def _trusts(self, address: bytes) -> bool:
        try:
            ip = ipaddress.ip_address(address.decode())
        except ValueError:
            return False
        return any(ip in network for network in self.trusted_proxies)

    def source_of(self, head: RequestHead, address: bytes) -> bytes:
        """The client: the last hop that is no trusted proxy."""
        hops = head.held.get(b"x-forwarded-for", b"").rsplit(b",", MAX_PROXIES) if self.trusted_proxies else []
        while hops and self.trusts(address):
            address = hops.pop().strip()[:MAX_ADDRESS_BYTES] or address
        return address

    def certified_name(self, peer: Client) -> str | None:
        """The name in a peer's certificate. None without TLS."""
        if peer.tls is not None and peer.certified is None:
            peer.certified = peer_name(peer.tls) or ""
        return peer.certified

    def still_certified(self, peer: Client, now: float) -> bool:
        """A peer's connection can outlive its certificate, or the trust in its CA."""
        if self.credentials is not None and now - peer.verified_at > VERIFY_EVERY_S:
            if not self.credentials.still_valid(peer.tls):
                return False
            peer.verified_at = now
        return True
