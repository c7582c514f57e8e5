"""HTTP/1.0 and HTTP/1.1 (RFC 9112), spoken to users, to backends and between sites.

`server.py` and `client.py` are the two kinds of connection. A connection carries one request at a time, so one object
is both the connection and its current stream. `heads.py`, `headers.py` and `bodies.py` parse and format, without I/O.
"""
