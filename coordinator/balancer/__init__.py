"""The I/O-free account of a service's requests, which both data planes and the simulator drive. Start at `core.py`."""
