"""A site's control plane, which decides where requests should run. It does no I/O and never reads the clock.

`site.py` is the entry point. It holds the site's services (`services.py`), each with its own control (`service.py`).
`steering.py` turns their state into plans for the data plane.
"""
