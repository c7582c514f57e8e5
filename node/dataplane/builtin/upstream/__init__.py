"""The forwarder's next hops: this site's backends, and the peers (other sites) to which it relays requests.

    backends.py   which backend gets a request, and which backends are healthy
    peers.py      the peers in a service's plan, and whether relaying to each works
    check.py      the requests that test a backend or a peer
    pool.py       the keep-alive connections to one next hop
    dialer.py     opening one connection: DNS, TCP or a Unix socket, and TLS

This layer hands streams to `proxy/`, and knows nothing of the requests that are sent on them.
"""
