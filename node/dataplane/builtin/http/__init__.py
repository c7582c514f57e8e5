"""Heads, bodies, trailers and resets, over HTTP/1 and HTTP/2. Nothing here knows where a request goes.

`streams.py` is the interface that both versions offer. `listener.py` accepts connections.
"""
