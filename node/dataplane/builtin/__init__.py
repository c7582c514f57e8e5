"""The built-in data plane, in three layers whose imports run one way.

    proxy/      one exchange from head to end: admission, the choice of a site, retries. Knows no HTTP version
    upstream/   the pools, addresses and health of backends and peers. Hands out streams, and knows no request
    http/       heads, bodies, trailers and resets, over HTTP/1 and HTTP/2. Knows no routing

A request comes in at `http/http1/server.py` or `http/http2/server.py`, becomes a `proxy/exchange.py`, which makes a
`proxy/attempt.py`, which takes a stream from `upstream/pool.py`. Nothing on that path makes a task, a future or a timer
while a connection is at hand: one periodic sweep, in `forwarder.py`, applies the timeouts.
"""

from node.dataplane.builtin.forwarder import Forwarder

__all__ = ["Forwarder"]
