"""HTTP/2. The h2 library keeps the protocol's state; flow control, limits and draining are here."""
