"""HTTP/2 (RFC 9113), spoken to users and backends. Sites always speak HTTP/1.1 to each other.

The h2 library keeps the protocol's state machine. `session.py` and `stream.py` add flow control and limits for either
role, and `server.py` and `client.py` specialise them. `heads.py` validates headers, and `compression.py` speeds up
HPACK.
"""
