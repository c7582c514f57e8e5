"""The daemon that runs at each site; `daemon.py` ties its parts together. Internal: the public API is `nearload`."""
