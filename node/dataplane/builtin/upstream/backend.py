"""One backend: an address behind one of `backend.urls`, its pools, and what is known of its health."""

import math

from node.dataplane.builtin.upstream.pool import Pool


class Backend:
    def __init__(self, url: str, ips: list[str], pool: Pool, tunnel_pool: Pool) -> None:
        self.url = url
        """As it is written. If its name stands for several backends, with `ip` after it in brackets."""
        self.ip = ""
        """Empty until its name has resolved."""
        self.ips = ips
        """What its pools dial: `ip`, and perhaps an address of the other family."""
        self.pool = pool
        self.tunnel_pool = tunnel_pool
        """An upgrade or a login needs a connection of HTTP/1.1, whatever the other requests use."""
        self.outstanding = 0
        self.lasting = 0
        """The open tunnels and the requests that wait. They are no load, but should be spread too."""
        self.up = True
        self.cause = ""
        self.weight = 1.0
        self.hopeless = False
        """It is out, and not worth a request even when there is nowhere else to go."""
        self.streak = 0
        """Requests in a row that it has failed as a backend that is down would."""
        self.served_at = -math.inf
        """When it last began a good answer to a real request."""
        self.up_since = 0.0
        self.failed_checks = 0
        self.check_is_late = False
        """Its latest check failed only by timing out."""
        self.check_at = self.checked_at = 0.0
        self.checking = False

    def close(self) -> None:
        self.pool.close()
        self.tunnel_pool.close()
