"""The built-in forwarder: the data plane that carries requests itself, in three layers whose imports run one way.

    proxy/      one request and its response: admission, the choice of a site, retries. Knows no HTTP version
    upstream/   the pools, addresses and health of backends and peers. Hands out streams, and knows no request
    http/       heads, bodies, trailers and resets, over HTTP/1 and HTTP/2. Knows no routing

A request comes in at `http/http1/server.py` or `http/http2/server.py`, and gets a `Transaction`. That makes an
`Attempt`, which takes a stream from `upstream/pool.py`. For speed, this path is plain callbacks: unless it has to dial,
it makes no task, future or timer. One periodic sweep, in `forwarder.py`, applies the timeouts.

`docs/internals/forwarder.md` follows a request through the files.
"""

from node.dataplane.builtin.forwarder import Forwarder

__all__ = ["Forwarder"]
