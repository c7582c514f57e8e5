"""Cluster membership: which sites exist, which are alive, how far away they are, and what each last reported.

`core.Gossip` is the entry point. Nothing here does I/O or reads a clock; callers pass the time in. The package is
internal, and `nearload` exports the public API.
"""
