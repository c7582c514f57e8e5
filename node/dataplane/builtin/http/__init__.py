"""The forwarder's lowest layer: it speaks HTTP/1 and HTTP/2, and knows nothing of where a request goes.

Start at `streams.py`, the interface that both versions offer to the layers above, and `heads.py`, their common form of
a message's start line and headers. `listener.py` accepts connections, and `http1/` and `http2/` each have a `server.py`
for clients and a `client.py` for the next hop.
"""
